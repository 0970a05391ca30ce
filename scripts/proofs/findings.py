"""Check the report's findings against real stalls of known length, and what recording costs.

  stalls    Two of six workers are stopped by signals. Just those must be named, and the length of
            their stalls to 25%.
  quiet     Nothing is disturbed. Nobody may be blamed, and coding must not be advised.
  cost      An operator's recorder is switched on and off in turns. It may add 5% to a product.
  sampling  Sampling the kernel's counters may add 1.5% to a product, and take that of the cores.
  saving    A program runs with and without tolerance, in turns, under the same stalls. The saving
            that its summary claims must be within 35% of the difference.

Only processes that this script started are touched. Run it on a machine with no other load.
"""

import os
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import psutil
import scipy.sparse
import scipy.stats
from support.disturbances import Pattern, disturbed
from support.peers.lineup import command_line

import rayshard
from rayshard.formats.runs.recorder import SAVED_IN_FULL, ProductRecorder
from rayshard.formats.runs.records import read_runs
from rayshard.model.measured.counters import TICK_S
from rayshard.report.findings.summary import Findings, findings_of
from rayshard.report.program.summary import ProgramSummary, program_summaries
from rayshard.runtime.driver.sampling import sampled

WORKERS, VICTIMS = 6, ("w2", "w5")
SHAPE, SPARSE_SIDE, SPARSE_ROW_ENTRIES = (10_000, 1000), 100_000, 20
LENGTH_TARGET, COST_TARGET = 0.25, 0.05
OPERATORS, PRODUCTS, TURN = 6, 400, 4
# Reference figures, with room for noise: each is a small difference of two measured means.
SAMPLING_TARGET, SAVING_TARGET = 0.015, 0.35
# A turn holds one call to each node for its counters.
SAMPLED_TURN_S = 3.8
SAMPLED_S, TICK_WINDOW_S = 45, (-0.01, 0.02)
SAVING_TURN_S, WARM_UP_PRODUCTS = 1.5, 10


class Case(NamedTuple):
    matrix: str
    tolerate: int
    pattern: str = "quiet"


CASES = {
    "stalls": [
        Case("dense", 0, "stop-2-100-400"),
        Case("dense", 1, "stop-2-100-400"),
        Case("dense", 2, "stop-2-100-400"),
        Case("sparse", 1, "stop-2-100-400"),
        Case("dense", 1, "stop-2-40-200"),
        Case("dense", 1, "stop-2-300-700"),
    ],
    "quiet": [Case("dense", 0), Case("dense", 1), Case("sparse", 1)],
}


SAVINGS = [
    Case("dense", 1, "stop-1-300-700"),
    Case("dense", 2, "stop-2-100-400"),
    Case("function", 1, "stop-1-100-400"),
]


def make_matrices() -> dict[str, Any]:
    rng, density = np.random.default_rng(0), SPARSE_ROW_ENTRIES / SPARSE_SIDE
    sparse = scipy.sparse.random_array((SPARSE_SIDE, SPARSE_SIDE), density=density, rng=rng)
    # The master cannot stand in for a late worker whose rows come from a function.
    function = rayshard.RowSource(seeded_rows, SHAPE)
    return {"dense": rng.standard_normal(SHAPE), "sparse": sparse.tocsr(), "function": function}


def seeded_rows(start: int, stop: int) -> np.ndarray:
    return np.sin(np.outer(np.arange(start, stop) + 1.0, np.arange(SHAPE[1]) + 1.0))


def victims_first(cluster: rayshard.Cluster) -> list[int]:
    return [worker.pid for worker in sorted(cluster.workers, key=lambda w: w.name not in VICTIMS)]


def multiply_for(operator: rayshard.CodedOperator, seconds: float) -> None:
    vector, end = np.ones(operator.shape[1]), time.monotonic() + seconds
    while time.monotonic() < end:
        operator.matvec(vector)


def multiply_through(
    cluster: rayshard.Cluster, matrix: Any, case: Case, seconds: float, seed: int
) -> None:
    with (
        cluster.operator(matrix, tolerate=case.tolerate) as operator,
        disturbed(Pattern.parse(case.pattern), victims_first(cluster), seed),
    ):
        multiply_for(operator, seconds)


def judge(case: Case, findings: Findings) -> bool:
    length_s = Pattern.parse(case.pattern).length_s
    found = {straggler.node: straggler.stall_s or 0 for straggler in findings.stragglers}
    if length_s:
        close = all(abs(stall_s / length_s - 1) <= LENGTH_TARGET for stall_s in found.values())
        right = close and set(found) == set(VICTIMS)
    else:
        right = not found and findings.advice.coding is False
    blamed = ", ".join(f"{node} {1e3 * found[node]:.0f} ms" for node in sorted(found))
    print(
        f"{case.pattern:16}{case.matrix:8}{case.tolerate:8}  {blamed or 'nobody':26}"
        f"tolerate={findings.advice.tolerate}  {'ok' if right else 'WRONG'}"
    )
    return right


def check_findings(
    cases: Sequence[Case], matrices: dict[str, Any], out: Path, seconds: float, seed: int
) -> bool:
    with rayshard.Cluster(WORKERS, out=out) as cluster:
        for number, case in enumerate(cases):
            multiply_through(cluster, matrices[case.matrix], case, seconds, seed + number)
    print(f"{'pattern':16}{'matrix':8}tolerate  {'blamed':26}advice")
    runs = read_runs(out)[-len(cases) :]
    verdicts = [judge(case, findings_of(run)) for case, run in zip(cases, runs, strict=True)]
    return all(verdicts)


def time_in_turns(operator: rayshard.CodedOperator) -> np.ndarray:
    """Each turn's seconds, unrecorded and recorded. Two operators would differ by more."""
    vector, seconds = np.ones(SHAPE[1]), np.zeros((PRODUCTS // TURN, 2))
    for turn in range(len(seconds)):
        for recorded in (turn % 2, 1 - turn % 2):
            with nullcontext() if recorded else patch.object(ProductRecorder, "add", lambda *_: 0):
                began = time.perf_counter()
                for _ in range(TURN):
                    operator.matvec(vector)
                seconds[turn, recorded] = time.perf_counter() - began
    return seconds


def check_cost(matrix: np.ndarray, out: Path) -> bool:
    timings = []
    with rayshard.Cluster(WORKERS, out=out) as cluster:
        for _ in range(OPERATORS):
            with cluster.operator(matrix) as operator:
                timings.append(time_in_turns(operator))
    unrecorded, recorded = np.moveaxis(np.array(timings), 2, 0)
    print(f"\nAn unrecorded product takes {1e3 * unrecorded.mean() / TURN:.2f} ms. Recording adds:")
    early = SAVED_IN_FULL // TURN
    spans = {
        f"in the first {SAVED_IN_FULL} products": slice(early),
        "after them": slice(early, None),
        f"in all {PRODUCTS}": slice(None),
    }
    for label, turns in spans.items():
        costs = (recorded - unrecorded)[:, turns].ravel() / unrecorded[:, turns].mean()
        print(f"  {label:28}{costs.mean():+.1%} ± {1.96 * scipy.stats.sem(costs):.1%}")
    print(f"The target is {COST_TARGET:.0%} in all. ± is the 95% interval.")
    return bool(costs.mean() < COST_TARGET)


def cpu_seconds(pids: Sequence[int]) -> float:
    paths = (path for pid in pids for path in Path(f"/proc/{pid}/task").glob("*/schedstat"))
    return sum(int(path.read_text().split()[0]) for path in paths) / 1e9


def sampling_load(cluster: rayshard.Cluster) -> float:
    """The CPU time a second that sampling adds to all the processes of an idle cluster."""
    pids = [os.getpid(), *(child.pid for child in psutil.Process().children(recursive=True))]
    used_s = np.zeros(2)
    for on in 0, 1, 1, 0:
        with sampled(cluster._pool) if on else nullcontext():
            time.sleep(0.2)
            before_s = cpu_seconds(pids)
            time.sleep(SAMPLED_TURN_S)
            used_s[on] += cpu_seconds(pids) - before_s
    return float(used_s[1] - used_s[0]) / (2 * SAMPLED_TURN_S)


def check_sampling(matrix: np.ndarray) -> bool:
    """Whole turns differ by far more than 1%. So the products done around the nodes' ticks, which
    come together, are held against those done half a tick later."""
    vector = np.ones(SHAPE[1])
    with rayshard.Cluster(WORKERS) as cluster, cluster.operator(matrix) as operator:
        # A cluster samples from its start, for its status. From here on, only `sampled` does.
        cluster._watch.close()
        load = sampling_load(cluster)
        with sampled(cluster._pool) as counters:
            ends = [time.time()]
            while ends[-1] < ends[0] + SAMPLED_S:
                operator.matvec(vector)
                ends.append(time.time())
    middle = [own for own in counters if own.node == f"w{WORKERS // 2}" and "late" in own.counts]
    woke = np.concatenate([own.times[1:] for own in middle])
    # When they were due, since a tick may wait for a product's end.
    phase = np.quantile((woke - woke[0] + TICK_S / 2) % TICK_S, 0.05) - TICK_S / 2
    ticks = np.arange(woke[0] + phase, ends[-1] - TICK_S, TICK_S)[1:, np.newaxis]
    around, later = (
        np.diff(np.interp(ticks + shift + TICK_WINDOW_S, ends, np.arange(len(ends)))).ravel()
        for shift in (0, TICK_S / 2)
    )
    cores, delay_s = len(os.sched_getaffinity(0)), float(np.diff(ends).mean())
    added = (later - around) * delay_s / TICK_S
    print(
        f"\nSampling {WORKERS + 1} nodes takes {1e3 * load:.1f} ms of CPU time a second, "
        f"{load / cores:.2%} of {cores} cores, the calls that collect it included.\n"
        f"To a product of {1e3 * delay_s:.2f} ms its ticks add {added.mean():+.2%} ± "
        f"{1.96 * scipy.stats.sem(added):.2%}. The target is {SAMPLING_TARGET:.1%}."
    )
    return bool(max(load / cores, added.mean()) < SAMPLING_TARGET)


def summaries_in_turns(
    cluster: rayshard.Cluster, matrix: Any, case: Case, out: Path, seconds: float, seed: int
) -> list[ProgramSummary]:
    """Without tolerance and with it. Turns are short, as the machine's own speed drifts."""
    vector, pattern = np.ones(SHAPE[1]), Pattern.parse(case.pattern)
    with cluster.operator(matrix, 0) as plain, cluster.operator(matrix, case.tolerate) as coded:
        for operator in [plain, coded] * WARM_UP_PRODUCTS:
            operator.matvec(vector)
        for turn in range(max(round(seconds), 1)):
            for operator in (plain, coded) if turn % 2 else (coded, plain):
                with disturbed(pattern, victims_first(cluster), seed + turn):
                    multiply_for(operator, SAVING_TURN_S)
    runs = (read_runs(folder)[0] for folder in sorted(out.glob("run-*"))[-2:])
    return [program_summaries([findings_of(run)])[0] for run in runs]


def check_saving(matrices: dict[str, Any], out: Path, seconds: float, seed: int) -> bool:
    print(f"\n{'pattern':16}{'matrix':10}tolerate  ms a product: saved  claimed")
    met = True
    with rayshard.Cluster(WORKERS, out=out) as cluster:
        for case in SAVINGS:
            both = summaries_in_turns(cluster, matrices[case.matrix], case, out, seconds, seed)
            without, with_it = (1e3 * own.products_s / own.products for own in both)
            claimed = 1e3 * both[1].saved_s / both[1].products
            off = claimed / (without - with_it) - 1
            met &= abs(off) <= SAVING_TARGET
            print(
                f"{case.pattern:16}{case.matrix:10}{case.tolerate:8}  {without:5.2f} - "
                f"{with_it:5.2f} ={without - with_it:5.2f}{claimed:9.2f}  {off:+.0%}",
                flush=True,
            )
    return met


def main() -> int:
    parser = command_line(__doc__, [*CASES, "cost", "sampling", "saving"])
    parser.add_argument("--seconds", type=float, default=8.0, help="of products in each case")
    parser.add_argument("--seed", type=int, default=0, help="of the stalls")
    parser.add_argument("--out", type=Path, help="keep the runs here, for `rayshard report`")
    options = parser.parse_args()
    matrices, passed = make_matrices(), True
    with tempfile.TemporaryDirectory() as scratch:
        out = options.out or Path(scratch)
        if cases := [case for part in options.parts for case in CASES.get(part, ())]:
            passed &= check_findings(cases, matrices, out, options.seconds, options.seed)
        if "cost" in options.parts:
            passed &= check_cost(matrices["dense"], Path(scratch))
        if "sampling" in options.parts:
            passed &= check_sampling(matrices["dense"])
        if "saving" in options.parts:
            passed &= check_saving(matrices, out, options.seconds, options.seed)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())

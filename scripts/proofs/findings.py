"""Check the report's findings against real stalls of known length, and what recording costs.

  stalls  Two of six workers are stopped by signals. Just those must be named, and the length of
          their stalls to 25%.
  quiet   Nothing is disturbed. Nobody may be blamed, and coding must not be advised.
  cost    An operator's recorder is switched on and off in turns. It may add 5% to a product.

Only processes that this script started are touched. Run it on a machine with no other load.
"""

import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import scipy.sparse
import scipy.stats

import rayshard
from rayshard.formats.runs.recorder import SAVED_IN_FULL, ProductRecorder
from rayshard.formats.runs.records import read_runs
from rayshard.report.findings.summary import Findings, findings_of

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from support.disturbances import Pattern, disturbed
from support.peers.lineup import command_line

WORKERS, VICTIMS = 6, ("w2", "w5")
SHAPE, SPARSE_SIDE, SPARSE_ROW_ENTRIES = (10_000, 1000), 100_000, 20
LENGTH_TARGET, COST_TARGET = 0.25, 0.05
OPERATORS, PRODUCTS, TURN = 6, 400, 4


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


def make_matrices() -> dict[str, Any]:
    rng, density = np.random.default_rng(0), SPARSE_ROW_ENTRIES / SPARSE_SIDE
    sparse = scipy.sparse.random_array((SPARSE_SIDE, SPARSE_SIDE), density=density, rng=rng)
    return {"dense": rng.standard_normal(SHAPE), "sparse": sparse.tocsr()}


def multiply_through(
    cluster: rayshard.Cluster, matrix: Any, case: Case, seconds: float, seed: int
) -> None:
    victims_first = sorted(cluster.workers, key=lambda worker: worker.name not in VICTIMS)
    vector = np.ones(matrix.shape[1])
    with (
        cluster.operator(matrix, tolerate=case.tolerate) as operator,
        disturbed(Pattern.parse(case.pattern), [worker.pid for worker in victims_first], seed),
    ):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            operator.matvec(vector)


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


def main() -> int:
    parser = command_line(__doc__, [*CASES, "cost"])
    parser.add_argument("--seconds", type=float, default=8.0, help="of products in each case")
    parser.add_argument("--seed", type=int, default=0, help="of the stalls")
    parser.add_argument("--out", type=Path, help="keep the runs here, for `rayshard report`")
    options = parser.parse_args()
    matrices, passed = make_matrices(), True
    with tempfile.TemporaryDirectory() as scratch:
        if cases := [case for part in options.parts for case in CASES.get(part, ())]:
            out = options.out or Path(scratch)
            passed &= check_findings(cases, matrices, out, options.seconds, options.seed)
        if "cost" in options.parts:
            passed &= check_cost(matrices["dense"], Path(scratch))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())

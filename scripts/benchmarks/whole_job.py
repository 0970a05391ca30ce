"""A whole solve by `lsqr`, from joining the cluster to the answer, beside plain Ray. Needs root.

Four test-bed machines all see a file of 200,000 × 1,000 (1.6 GB). Plain Ray has an actor on each,
which reads its own rows. Ours has tolerate=1, or "auto" with --auto.

  calm        50 steps from each format, at each speed of link
  stalls      150 steps, while one machine after another stands still for 1 s in every 2
  break-even  the same at smaller shares of stalled time, to find where the two sides tie
  killed      150 steps, with a machine's processes killed half-way. Their connections close, so
              plain Ray knows at once, and its other actors read the lost rows.
  vanished    the same, but the machine's link is cut first, as when it loses power. Ray is set
              to notice in about 5 s.

Each figure is the median of `--repeats` pairs.
"""

import argparse
import sys
from collections.abc import Mapping
from functools import partial
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from support.jobs import files
from support.jobs.running import (
    MACHINES,
    OBJECT_STORE_BYTES,
    OURS,
    RAY,
    Outcome,
    limited,
    rotating_stalls,
    run_job,
)
from support.peers.lineup import command_line
from support.targets import Targets
from testbed import QUICK_DETECTION, Bed, CommandError, why_unavailable

COLS = 1000
SIDES = {"ray": RAY, "rayshard": OURS}
MILESTONES = "ready", "first adjoint", "solved"
# Reference figures: our whole job over plain Ray's, and our bytes over the matrix's.
CALM = {"hdf5": 1.41, "zarr": 1.43, "npy": 1.33}
LOSSES = {"killed": 1.15, "vanished": 0.94}
# With tolerate="auto", from HDF5.
AUTO_CALM, AUTO_STALLED, AUTO_AT_ANY_SHARE = 1.02, 0.64, 1.25
STALLED, STORED, SENT = 0.62, 1.33, 1.12


class Solves:
    """Runs each side in turn, checks its answer with NumPy, and prints its line."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._shape = options.rows, COLS
        self._observations = files.observations_file(options.data, self._shape)
        self.matrix_bytes = 8 * options.rows * COLS
        print(f"{options.rows:,} × {COLS:,}. Seconds, and bytes over the matrix's.")
        print(
            f"{'':44}{'ready':>8}{'adjoint':>8}{'solved':>8}{'top step':>9}{'stored':>8}{'sent':>8}"
        )

    def compare(
        self, bed: Bed, label: str, kind: str, steps: int, share: float = 0, loss: str = ""
    ) -> tuple[float, Outcome] | None:
        """Our time over plain Ray's, and our job, in the median pair. None with only one side."""
        pairs = [
            self._pair(bed, label, kind, steps, share, loss) for _ in range(self._options.repeats)
        ]
        if len(pairs[0]) < 2:
            return None
        ratios = [(pair[OURS].total_s / pair[RAY].total_s, pair[OURS]) for pair in pairs]
        return sorted(ratios, key=lambda entry: entry[0])[len(ratios) // 2]

    def _pair(
        self, bed: Bed, label: str, kind: str, steps: int, share: float, loss: str
    ) -> dict[str, Outcome]:
        path = files.matrix_file(self._options.data, self._shape, kind)
        steps = self._options.steps or steps
        order = {
            "path": path,
            "observations": self._observations,
            "steps": steps,
            "tolerate": "auto" if self._options.auto else 1,
        }
        outcomes = {}
        # Plain Ray goes first: it cannot finish before Ray has noticed the lost machine.
        for side in (name for flag, name in SIDES.items() if flag in self._options.sides):
            if sum(node.alive for node in bed.nodes) < MACHINES:
                bed.add()
            with rotating_stalls(bed, share) as hooks:
                hooks |= {"half-way": partial(lose_machine, bed, loss)} if loss else {}
                outcomes[side] = outcome = run_job(bed, order | {"side": side}, hooks)
            self._check(side, outcome, steps)
            sizes = outcome.facts["stored_bytes"], outcome.sent_bytes
            print(
                f"{label:34}{side:10}",
                *(f"{outcome.seconds[milestone]:8.1f}" for milestone in MILESTONES),
                f"{outcome.facts['longest_s']:9.2f}",
                *(f"{size / self.matrix_bytes:8.2f}" for size in sizes),
                sep="",
                flush=True,
            )
        return outcomes

    def _check(self, side: str, outcome: Outcome, steps: int) -> None:
        """lsqr gets its residual by a recurrence, which holds only if its products were right."""
        matrix = files.opened(files.matrix_file(self._options.data, self._shape, "npy"))
        observations, facts = np.load(self._observations), outcome.facts
        residual = np.linalg.norm(observations - matrix @ np.array(facts["x"]))
        if facts["steps"] != steps or not np.isclose(facts["residual"], residual, 1e-6, 0):
            raise AssertionError(
                f"{side} reports a residual of {facts['residual']} after {facts['steps']} of "
                f"{steps} steps, and NumPy finds {residual}"
            )


def lose_machine(bed: Bed, loss: str) -> None:
    if loss == "vanished":
        bed.nodes[-1].cut()
    bed.nodes[-1].kill()


def break_even(ratios: Mapping[float, float]) -> float | None:
    """The share at which the ratio of times first falls to 1, on a line between two measured."""
    for (low, above), (high, below) in pairwise(sorted(ratios.items())):
        if above > 1 >= below:
            return low + (high - low) * (above - 1) / (above - below)
    return None


def calm(bed: Bed, solves: Solves, options: argparse.Namespace, targets: Targets) -> None:
    for megabits, kind in product(options.megabits, options.formats):
        label = f"{kind}, {megabits:g} Mbit/s" if megabits else kind
        with limited(bed, megabits):
            found = solves.compare(bed, label, kind, 50)
        if found:
            (ratio, ours), size = found, solves.matrix_bytes
            targets.no_worse(
                f"{label}, whole job over plain Ray's",
                ratio,
                AUTO_CALM if options.auto else CALM[kind],
            )
            targets.no_worse(f"{label}, stored", ours.facts["stored_bytes"] / size, STORED, 0.02)
            targets.no_worse(f"{label}, sent", ours.sent_bytes / size, SENT, 0.1)


def stalls(bed: Bed, solves: Solves, options: argparse.Namespace, targets: Targets) -> None:
    shares = {*(options.shares if "break-even" in options.parts else ())}
    ratios = {}
    for share in sorted(shares | ({0.5} if "stalls" in options.parts else set())):
        label = f"stalled {share:.0%} of the time"
        if found := solves.compare(bed, label, options.formats[0], 150, share):
            ratios[share] = found[0]
            print(f"{label}, whole job over plain Ray's: {ratios[share]:.2f}")
            if options.auto:
                targets.at_most(f'{label}, with "auto"', ratios[share], AUTO_AT_ANY_SHARE)
    if 0.5 in ratios:
        targets.no_worse(
            "stalled half of the time", ratios[0.5], AUTO_STALLED if options.auto else STALLED
        )
    if len(ratios) > 1:
        tie = break_even(ratios)
        print("The sides tie", f"at {tie:.0%} of stalled time." if tie else "outside these shares.")


def main() -> int:
    parser = command_line(__doc__, ["calm", "stalls", "break-even", *LOSSES])
    add, kinds = parser.add_argument, list(files.SUFFIXES)
    add("--formats", nargs="+", choices=kinds, default=kinds, help="other parts take the first")
    add("--megabits", nargs="+", type=float, default=[0, 1000], help="of calm links; 0 is no limit")
    add("--shares", nargs="+", type=float, default=[0, 0.1], help="stalled, for break-even")
    add("--sides", nargs="+", choices=SIDES, default=list(SIDES), help="by default both")
    add("--auto", action="store_true", help='ours has tolerate="auto"')
    add("--repeats", type=int, default=1, help="of each pair, for a median")
    add("--steps", type=int, help="in place of each part's own")
    add("--rows", type=int, default=200_000, help="the reference figures are for 200,000")
    add("--data", type=Path, default=files.SCRATCH, help="keeps the files for the next run")
    options = parser.parse_args()
    if not all(0 <= share <= 1 for share in options.shares):
        parser.error("--shares must be from 0 to 1")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if reason := why_unavailable():
        parser.error(reason)
    options.data = options.data.resolve()
    solves, targets = Solves(options), Targets()
    losses = [loss for loss in LOSSES if loss in options.parts]
    settings = QUICK_DETECTION if losses else None
    try:
        with Bed(MACHINES, settings=settings, object_store_bytes=OBJECT_STORE_BYTES) as bed:
            if "calm" in options.parts:
                calm(bed, solves, options, targets)
            stalls(bed, solves, options, targets)
            for loss in losses:
                if found := solves.compare(bed, loss, options.formats[0], 150, loss=loss):
                    targets.no_worse(f"{loss}, whole job over plain Ray's", found[0], LOSSES[loss])
    except CommandError as error:
        sys.exit(str(error))
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())

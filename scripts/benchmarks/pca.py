"""The whole job of 10 principal components, on four test-bed machines at 1 Gbit/s. Needs root.

All machines see a .npy file of 2,000,000 × 100 (1.6 GB). Every side centres its columns.

  rayshard  `rayshard.pca` with tolerate="auto", which also brings home the scores
  ray       `svds` on plain Ray's two products
  fused     `eigsh` on plain Ray's actors, which compute Aᵀ A x in one pass
  dask      `svd_compressed`, on workers that are already running. Needs: pip install ".[dask]"

The error is the largest relative one of the singular values, against NumPy's. The sides take
turns, and each figure is the median of `--repeats` jobs.
"""

import argparse
import sys
from collections import defaultdict
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import numpy as np
from support.jobs import files
from support.jobs.running import (
    DASK,
    FUSED_RAY,
    MACHINES,
    OBJECT_STORE_BYTES,
    OURS,
    RAY,
    dask_cluster,
    limited,
    run_job,
)
from support.peers.lineup import command_line
from support.targets import Targets
from testbed import Bed, CommandError, why_unavailable

COLS, COMPONENTS = 100, 10
SIDES = {"rayshard": OURS, "ray": RAY, "fused": FUSED_RAY, "dask": DASK}
# Reference figures: our whole job over each peer's.
REFERENCE = {RAY: 0.38, FUSED_RAY: 1.05, DASK: 1.05}


def compare(bed: Bed, options: argparse.Namespace, targets: Targets) -> None:
    path = files.matrix_file(options.data.resolve(), (options.rows, COLS), "npy")
    expected = files.centred_singular_values(path)[:COMPONENTS]
    order = {"path": path, "components": COMPONENTS, "power_steps": options.power_steps}
    order["tolerate"] = "auto"
    seconds: dict[str, list[float]] = defaultdict(list)
    errors: dict[str, list[float]] = defaultdict(list)
    print(
        f"{f'{options.rows:,} × {COLS}':18}{'ready s':>9}{'solved s':>10}{'sent MB':>9}{'error':>9}"
    )
    for side in map(SIDES.__getitem__, options.parts * options.repeats):
        if side == DASK and not find_spec("distributed"):
            print('Dask is left out. It needs: pip install ".[dask]"')
            continue
        with dask_cluster(bed) if side == DASK else nullcontext():
            outcome = run_job(bed, order | {"side": side})
        seconds[side].append(outcome.total_s)
        errors[side].append(float(np.abs(outcome.facts["values"] / expected - 1).max()))
        print(
            f"{side:18}{outcome.seconds['ready']:9.1f}{outcome.total_s:10.1f}"
            f"{outcome.sent_bytes / 1e6:9.0f}{errors[side][-1]:9.0e}",
            flush=True,
        )
    if OURS in seconds:
        targets.at_most("our error", max(errors[OURS]), 1e-10)
        for peer in sorted(REFERENCE.keys() & seconds.keys()):
            ratio = median(seconds[OURS]) / median(seconds[peer])
            targets.no_worse(f"whole job over {peer}'s", ratio, REFERENCE[peer])


def main() -> int:
    parser = command_line(__doc__, list(SIDES))
    add = parser.add_argument
    add("--megabits", type=float, default=1000, help="of each link; 0 is no limit")
    add("--power-steps", type=int, default=2, help="Dask's n_power_iter")
    add("--repeats", type=int, default=1, help="of each side, for a median")
    add("--rows", type=int, default=2_000_000, help="the reference figures are for 2,000,000")
    add("--data", type=Path, default=files.SCRATCH, help="keeps the file for the next run")
    options = parser.parse_args()
    if reason := why_unavailable():
        parser.error(reason)
    targets = Targets()
    try:
        with (
            Bed(MACHINES, object_store_bytes=OBJECT_STORE_BYTES) as bed,
            limited(bed, options.megabits),
        ):
            compare(bed, options, targets)
    except CommandError as error:
        sys.exit(str(error))
    return targets.exit_status()


if __name__ == "__main__":
    sys.exit(main())

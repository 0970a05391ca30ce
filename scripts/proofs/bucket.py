"""A solve from a bucket, on the test bed: what crosses the head, and a worker's death. Needs root.

moto serves S3 from a machine without Ray. Each machine has dummy credentials of its own, and no
route out. All that crosses the head's link counts: the program, the master, Ray and the vectors.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from support.targets import Targets
from testbed import Bed, CommandError, bucket, why_unavailable
from testbed.drivers import bucket_solve
from testbed.host import Process
from testbed.node import Node

# Reference figures: the bytes over the head's link, as a part of the matrix.
KINDS = {"zarr": 0.062, "parquet": 0.075, "npy": 0.051, "h5": 0.066}
COLS, CHUNK_ROWS, MACHINES = 2000, 500, 4
SECRET = "dummy-secret-of-"
NO_METADATA = {"AWS_EC2_METADATA_DISABLED": "true"}


def write(matrix: np.ndarray, path: Path) -> None:
    if path.suffix == ".zarr":
        zarr.create_array(path, data=matrix, chunks=(CHUNK_ROWS, COLS))
    elif path.suffix == ".npy":
        np.save(path, matrix)
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("A", data=matrix, chunks=(CHUNK_ROWS, COLS))
    else:
        path.mkdir()
        for number, rows in enumerate(np.array_split(matrix, 8)):
            table = pa.table({"row": pa.FixedSizeListArray.from_arrays(rows.ravel(), COLS)})
            part = path / f"part.{number}.parquet"
            pq.write_table(table, part, row_group_size=CHUNK_ROWS, use_dictionary=False)


def give_credentials(machine: Node, store: Node) -> None:
    (machine.home / ".aws").mkdir()
    (machine.home / ".aws/config").write_text(
        f"[default]\nregion = us-east-1\nendpoint_url = http://{store.address}:{bucket.PORT}\n"
        f"aws_access_key_id = {machine.name}\naws_secret_access_key = {SECRET}{machine.name}\n"
    )


def next_line(process: Process, prompt: bool = False) -> str:
    assert process.stdin and process.stdout
    if prompt:
        print(file=process.stdin, flush=True)
    # Ray tells of the worker's death on the same stream.
    for line in process.stdout:
        if line.startswith("{"):
            return line
    raise CommandError(f"{process.args!r} ended early:\n{process.finish(check=False).stderr}")


def solve_from(bed: Bed, server: Process, url: str, folder: Path) -> dict[str, Any]:
    next_line(server, prompt=True)
    before = sum(bed.head.traffic())
    program = "python", bucket_solve.__file__, url, folder
    driver = bed.head.popen(*program, stdin=subprocess.PIPE, env=NO_METADATA)
    victim = json.loads(next_line(driver))
    (machine,) = (node for node in bed.machines if node.address == victim["host"])
    machine.run("bash", "-c", f"kill -KILL {victim['pid']}")
    found = json.loads(next_line(driver, prompt=True))
    found["said"] = driver.finish().stderr
    found["link_bytes"] = sum(bed.head.traffic()) - before
    found["fetched"] = json.loads(next_line(server, prompt=True))
    return found


def places_with_a_secret(bed: Bed, folder: Path, said: str) -> int:
    """Among the program's messages, its records, and each machine's logs of Ray."""
    search = "grep", "-rlsF", SECRET, "/run/tmp", folder / "runs"
    files = [machine.run(*search, check=False).stdout.splitlines() for machine in bed.machines]
    return (SECRET in said) + sum(map(len, files))


def prove(bed: Bed, folder: Path, kinds: list[str], rows: int) -> int:
    generator = np.random.default_rng(0)
    matrix, right = generator.standard_normal((rows, COLS)), generator.standard_normal(COLS)
    np.save(folder / "b.npy", matrix @ right)
    (folder / "data").mkdir()
    for kind in kinds:
        write(matrix, folder / f"data/A.{kind}")
    store = bed.machines.pop()
    for machine in (*bed.machines, store):
        give_credentials(machine, store)
    serving = "python", "-P", bucket.__file__, folder / "data"
    server = store.popen(*serving, stdin=subprocess.PIPE, stderr=None, env=NO_METADATA)
    bed.start_ray()
    next_line(server)
    print(f"{rows:,} × {COLS:,}, {matrix.nbytes / 1e6:.0f} MB, on {MACHINES} machines and a head")
    targets = Targets()
    for kind in kinds:
        found = solve_from(bed, server, f"s3://data/A.{kind}", folder)
        fetched = {key: round(size / 1e6) for key, size in sorted(found["fetched"].items())}
        print(f"{kind}: ready in {found['ready_s']:.1f} s; MB fetched with each key: {fetched}")
        errors = np.linalg.norm(np.load(folder / "solutions.npy") - right, axis=1)
        what = f"bytes over the head's link ({found['link_bytes'] / 1e6:.1f} MB), over the matrix"
        targets.no_worse(what, found["link_bytes"] / matrix.nbytes, KINDS[kind])
        for when, error in zip(("before", "right after", "long after"), errors, strict=True):
            targets.at_most(
                f"solution's error {when} the kill", error / np.linalg.norm(right), 1e-9
            )
        targets.at_least("op.tolerance at the end", found["tolerance"], 1)
        readers = sum(fetched.get(node.name, 0) > 0 for node in bed.nodes)
        targets.at_least("machines that read with their own key", readers, MACHINES)
        targets.at_most("places with a secret", places_with_a_secret(bed, folder, found["said"]), 0)
    return targets.exit_status()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000, help="of 16 kB (default: 30,000)")
    parser.add_argument("--format", choices=KINDS, action="append", help="default: all")
    options = parser.parse_args()
    if options.rows < 2 * COLS:
        parser.error(f"--rows must be {2 * COLS} or more")
    if reason := why_unavailable():
        parser.error(reason)
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            Bed(MACHINES + 1, ray=False, settings=NO_METADATA) as bed,
        ):
            return prove(bed, Path(folder), options.format or list(KINDS), options.rows)
    except CommandError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    sys.exit(main())

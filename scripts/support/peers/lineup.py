"""Starting the peers that were asked for, and giving them all the same matrix."""

import argparse
import subprocess
import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from testbed import Bed

import rayshard
from support.peers import apart
from support.peers.on_ray import RayActors
from support.peers.turns import Peer, Player
from support.targets import Targets

OURS, RAY, TWO_COPIES, DASK, MPI = "rayshard", "Ray", "two-copy Ray", "Dask", "mpi4py"
NUMPY, SCIPY = "NumPy", "SciPy"
BED_NODES = 4
_FLAGS = {RAY: "ray", TWO_COPIES: "ray2", DASK: "dask", MPI: "mpi", NUMPY: "numpy", SCIPY: "scipy"}
_PACKAGES = {DASK: "distributed", MPI: "mpi4py"}


def command_line(
    description: str | None, parts: Sequence[str], peers: Sequence[str] = ()
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts, help="by default all")
    if flags := [_FLAGS[name] for name in peers]:
        parser.add_argument("--peers", nargs="*", choices=flags, default=flags, help="beside ours")
    return parser


def installed(flags: Collection[str]) -> list[str]:
    """The names of the peers that `--peers` chose, less those that are not installed."""
    names = [name for name, flag in _FLAGS.items() if flag in flags]
    missing = [name for name in names if name in _PACKAGES and not find_spec(_PACKAGES[name])]
    for name in missing:
        print(f'{name} is left out. It needs: pip install ".[{_FLAGS[name]}]"')
    return [name for name in names if name not in missing]


def across_hosts(script: str, targets: Targets) -> None:
    """Run `script` again, with `--on-head`, on the head of a test bed."""
    with Bed(nodes=BED_NODES, object_store_bytes=600 << 20) as bed:
        command = sys.executable, str(Path(script).resolve()), *sys.argv[1:], "--on-head"
        done = bed.head.run(*command, check=False, stderr=subprocess.STDOUT, timeout=600)
    print(done.stdout, end="")
    if done.returncode:
        targets.missed.append("across hosts: MISSED or failed, as shown above")


def our_peer(cluster: rayshard.Cluster, operator: rayshard.CodedOperator) -> Peer:
    def stepped_in() -> bool:
        assert operator.last_round
        return operator.last_round.recomputed_rows > 0

    return Peer(operator.dot, operator.rmatvec, [w.pid for w in cluster.workers], stepped_in)


def local_peer(matrix: Any) -> Peer:
    # BLAS threads spin for a while after a dense product.
    return Peer(matrix.dot, matrix.T.dot, rest_s=0.15 * isinstance(matrix, np.ndarray))


class Lineup:
    """The peers called `names`, with as many workers each as `cluster` has. `stack` ends them."""

    def __init__(self, cluster: rayshard.Cluster, names: Collection[str], stack: ExitStack) -> None:
        self.cluster = cluster
        self._names = names
        self._apart: dict[str, apart.PeerApart] = {}
        workers = len(cluster.workers)
        if RAY in names or TWO_COPIES in names:
            self._ray = RayActors(workers)
            stack.callback(self._ray.close)
        if DASK in names:
            self._apart[DASK] = stack.enter_context(apart.started("support.peers.on_dask", workers))
        if MPI in names:
            mpiexec = str(Path(sys.executable).with_name("mpiexec"))
            launcher = [mpiexec, "-hosts", "127.0.0.1", "-n", str(workers + 1)]
            self._apart[MPI] = stack.enter_context(
                apart.started("support.peers.on_mpi", workers, launcher)
            )

    @contextmanager
    def holding(
        self, matrix: Any, second_copy_after_s: float | None = None
    ) -> Iterator[tuple[rayshard.CodedOperator, dict[str, Player]]]:
        """Our operator for `matrix`, and every peer by name, ours among them."""
        with self.cluster.operator(matrix, tolerate=1) as operator:
            peers: dict[str, Player] = {OURS: our_peer(self.cluster, operator)}
            if RAY in self._names or TWO_COPIES in self._names:
                self._ray.load(matrix, copies=1 + (TWO_COPIES in self._names))
            if RAY in self._names:
                peers[RAY] = self._ray.one_copy()
            if TWO_COPIES in self._names:
                peers[TWO_COPIES] = self._ray.two_copies(second_copy_after_s)
            for name, peer in self._apart.items():
                peer.load(matrix)
                peers[name] = peer
            peers |= {name: local_peer(matrix) for name in (NUMPY, SCIPY) if name in self._names}
            yield operator, peers

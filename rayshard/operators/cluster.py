"""The library's entry point: workers on Ray, and operators that share them."""

import atexit
import time
import weakref
from collections.abc import Mapping
from contextlib import ExitStack
from itertools import count
from pathlib import Path
from typing import Any, Literal, Self

from numpy.typing import DTypeLike

from rayshard.errors import InputError, RunError, check_whole
from rayshard.formats.runs.records import check_run_directory
from rayshard.formats.scenarios.files import load_scenario
from rayshard.model.delays import Delays
from rayshard.model.injected import resolve_delays
from rayshard.model.scenario import Scenario
from rayshard.operators.coded import CodedOperator
from rayshard.operators.forms import BoundToProcess
from rayshard.operators.watching import StatusWatch
from rayshard.planning.options import PolicyLike
from rayshard.planning.own import OperatorPolicy
from rayshard.runtime.driver.matrix import take_matrix
from rayshard.runtime.driver.placement import numbered_workers
from rayshard.runtime.driver.pool import open_pool
from rayshard.runtime.driver.remote_master import SpareMaster
from rayshard.runtime.driver.resident.layout import choose_layout
from rayshard.runtime.driver.resident.options import OperatorOptions
from rayshard.runtime.driver.resident.sharded import ShardedMatrix
from rayshard.runtime.settings import (
    Adjoint,
    Channel,
    ClusterSettings,
    Limits,
    check_choice,
    check_memory,
)
from rayshard.runtime.worker.actor import WorkerInfo
from rayshard.stragglers.live.status import Status


class Cluster(BoundToProcess):
    """Worker actors that any number of operators share. Use it in a `with` block, or close it.

    Without an `address` it starts a private Ray on this machine, and stops it on closing. If the
    program has already started Ray, or runs as a Ray Job or under `ray symmetric-run`, it uses
    that Ray and leaves it running. It also closes when neither it nor any of its operators is
    referred to.

    Args:
        workers: How many. By default 4 on one machine, or one on each other machine of a cluster,
            following them as they join and leave. If more are asked for than fit, an autoscaling
            cluster is made to grow, for up to 10 minutes.
        address: "auto" or "HOST:PORT", to join a running cluster from one of its machines.
        channel: "auto" for shared memory within a machine and TLS between, "zmq" for TLS
            alone, or "ray".
        workers_per_node: How many workers may share a machine of a cluster of several.
        cpus_per_worker: CPUs that each worker reserves from Ray, and the most threads that it
            uses. By default nothing is reserved, and a machine's workers divide its cores.
        scenario: A Scenario, or what `load_scenario` takes. It gives the workers and their laws.
        delays: What the workers inject from the scenario: "none", "model" or "trace".
        out: A directory in which to record products, for `rayshard report`.
    """

    def __init__(
        self,
        workers: int | None = None,
        *,
        address: str | None = None,
        channel: Channel = "auto",
        workers_per_node: int | None = None,
        cpus_per_worker: float | None = None,
        scenario: Scenario | str | Path | Mapping[str, Any] | None = None,
        delays: Delays = "none",
        out: str | Path | None = None,
    ) -> None:
        injecting = delays != "none"
        settings = ClusterSettings(address, channel, workers_per_node, cpus_per_worker, injecting)
        scenario = _resolve_scenario(scenario, delays, workers)
        pins = None
        if scenario:
            pins = scenario.worker_pins
            check_memory(0, 0 if settings.address else len(pins))
        elif workers is not None:
            check_whole("workers", workers, 1)
            check_memory(0, 0 if settings.address else workers)
            pins = numbered_workers(workers)
        self._scenario, self._delays = scenario, delays
        self._out = None if out is None else Path(out).absolute()
        if self._out:
            check_run_directory(self._out)
        self._numbers = count()
        self._spare = SpareMaster(scenario.masters[0].name if scenario else "m0")
        resources = ExitStack()
        self._pool = resources.enter_context(open_pool(pins, settings, self._spare.keep_ready))
        resources.callback(self._spare.close)
        self._closed = False
        self._close = resources.close
        resources.callback(atexit.unregister, self._close)
        atexit.register(self._close)
        weakref.finalize(self, self._pool.watcher.call_soon, self._close).atexit = False
        self._watch = StatusWatch(self._pool, recorded=bool(self._out))

    @property
    def workers(self) -> list[WorkerInfo]:
        """The workers that are up, with `name`, `pid` and `host`. A replacement keeps the name."""
        contacts = self._pool.contacts.copy() if self._pool.lease.alive else {}
        return [contacts[name].info for name in self._pool.placement if name in contacts]

    def status(self) -> Status:
        """The workers and the open operators over the last few seconds. It prints as a table.

        Each of its `workers` has a `name`, `host`, `state` and `speed`, and says whether it is
        `straggling` and for what `cause`. Any thread may call this, also during a product. The
        first call waits up to 2 s for a worker that does not answer; later ones never wait.

        Example:
            >>> [(w.name, w.cause) for w in cluster.status().workers if w.straggling]
            [('w2', 'paused')]
        """
        self._check_open()
        return self._watch.status()

    def operator(
        self,
        A: Any,
        tolerate: int | Literal["auto"] = 1,
        *,
        dtype: DTypeLike | None = None,
        adapt: bool = False,
        patience: float = 1.0,
        deadline: float = 60.0,
        policy: PolicyLike | None = None,
        master: str | None = None,
        adjoint: Adjoint | None = None,
    ) -> CodedOperator:
        """Put A's shards on the workers, and return it as a SciPy LinearOperator.

        Args:
            A: A finite matrix, shape (rows, cols): an array, a SciPy sparse matrix, an h5py, Zarr
                or Dask array, a RowSource, a path ("FILE" or "FILE:NAME"), or a list of paths,
                whose rows are stacked. A .npy file, mapped or named, is read in place, and must not
                change while the operator is open.
            tolerate: How many workers may be silent at no cost. Where workers are spread over
                several machines it counts machines, each with all its workers. "auto" starts with
                no redundancy, and adds it in the background once late workers have cost as much
                as it does, or one is lost. An open h5py, Zarr or Dask array gets it at once.
            dtype: The precision to compute in. By default A's; integers become doubles.
            adapt: Move load toward the workers that prove faster.
            patience: Seconds without an answer to a ping before a worker counts as silent.
            deadline: Seconds after which a product raises DeadlineError.
            policy: Plan from the cluster's scenario with this policy, in place of `tolerate`: a
                name, a Plan, or a function from a scenario to a Plan.
            master: The scenario's master whose laws apply, and whose part of a policy's joint
                plan this operator gets. By default the first one's laws, and all the workers.
            adjoint: "shared" computes the adjoint from A's own shards, and is the default under
                `tolerate`. "coded" encodes the transpose too, as a `policy` always does: twice the
                memory, and no second trip when a worker turns out late.

        Raises:
            InputError: An argument cannot be used, or the shards would not fit in memory.
        """
        self._check_open()
        pool, limits = self._pool, Limits(patience, deadline)
        planner = None if policy is None else OperatorPolicy(policy, pool.settings.message_s)
        options = OperatorOptions(
            tolerate, adapt, limits, planner, master, adjoint, self._scenario, self._delays
        )
        with pool.opening():
            asked_at = time.monotonic()
            sole = bool(planner) or not tolerate or not pool.team.most_tolerated
            matrix = take_matrix(A, dtype, sole)
            if self._scenario:
                name = master or options.masters[0]
            else:
                number = next(self._numbers)
                name, self._spare.name = f"m{number}", f"m{number + 1}"
            layout = choose_layout(pool, name, matrix, options)
            shards = ShardedMatrix(pool, matrix, layout, self._spare, self._out, asked_at)
        operator = CodedOperator(shards, self)
        weakref.finalize(operator, pool.watcher.call_soon, shards.close).atexit = False
        return operator

    def close(self) -> None:
        """Close every operator and stop the workers, and Ray too if it was started for them."""
        self._closed = True
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._closed:
            raise RunError("This cluster is closed. Start a new one with rayshard.Cluster().")
        self._pool.lease.check()


def _resolve_scenario(
    given: Scenario | str | Path | Mapping[str, Any] | None, delays: Delays, workers: int | None
) -> Scenario | None:
    check_choice("delays", delays, Delays)
    if given is None:
        if delays != "none":
            raise InputError(f"delays={delays!r} needs a scenario to draw them from. Pass one.")
        return None
    if workers is not None:
        raise InputError("A scenario lists its own workers. Give workers or scenario, not both.")
    if not isinstance(given, Scenario | str | Path | Mapping):
        raise InputError(
            f"scenario must be a path, a name, a mapping or a Scenario, got {given!r}."
        )
    return resolve_delays(given if isinstance(given, Scenario) else load_scenario(given), delays)[0]

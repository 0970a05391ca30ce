"""The driver's handle on a master actor. It restarts a master that dies, and repeats the call."""

import threading
import time
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, TypeVar

import numpy as np
import ray
from ray.exceptions import GetTimeoutError, RayActorError, RayError, RayTaskError

from rayshard.errors import DeadlineError, RunError
from rayshard.model.delays import DelaySource, Mode
from rayshard.model.plan import MasterPlan
from rayshard.model.rounds import MasterRecord
from rayshard.model.scenario import Pin
from rayshard.runtime.driver.placement import place_master
from rayshard.runtime.driver.pool import (
    START_TIMEOUT_S,
    Pool,
    cause,
    live_machines,
    log,
    start_actor,
)
from rayshard.runtime.master.actor import MasterActor, Prepared
from rayshard.runtime.master.job import JobSpec
from rayshard.runtime.master.membership import new_id
from rayshard.runtime.master.round_log import Ledger
from rayshard.runtime.master.shared_matrix import share_matrix
from rayshard.runtime.settings import Limits
from rayshard.runtime.wire.channel import reachable
from rayshard.runtime.wire.requests import Door
from rayshard.runtime.worker.actor import WorkerContact

T = TypeVar("T")

_ATTEMPTS = 4
_PROBE_AFTER_S = 1.0
# The master reports a missed deadline itself. Only a stuck one takes this much longer.
_GRACE_S = 2.0
# Encoding and shipping slower than this means a stuck master, not a slow disk or link.
_LEAST_BYTES_PER_S = 2e5


class RemoteMaster:
    """One thread at a time may prepare jobs and run products."""

    def __init__(
        self,
        pool: Pool,
        name: str,
        matrix: np.ndarray,
        dtype: np.dtype,
        limits: Limits,
        pin: Pin | None = None,
    ) -> None:
        self.name = name
        self.pid: int | None = None
        self._pool = pool
        self._pin = pin or Pin()
        self._product_s = limits.deadline + _GRACE_S
        self._key = new_id()
        self._numbers = count()
        self._specs: dict[int, JobSpec] = {}
        self._slow_channel: set[str] = set()
        self._setup_s = START_TIMEOUT_S + matrix.nbytes / _LEAST_BYTES_PER_S
        self.machine = place_master(name, self._pin, pool.machines)
        shared = share_matrix(matrix, self.machine.local)
        self._arguments: tuple[Any, ...] = name, self._key, shared, dtype, pool.keys, limits
        self._swapping = threading.Lock()
        self._actor: Any = None
        self._greeted: Any = None
        self._door: Door | None = None
        self._stuck = False
        self._start()
        pool.listeners.append(self)

    @property
    def closed(self) -> bool:
        return not self._arguments

    def worker_died(self, name: str) -> None:
        with self._swapping:
            self._actor.retire.remote(name)

    def worker_started(self, contact: WorkerContact) -> None:
        with self._swapping:
            self._actor.attach.remote([contact])

    def prepare(
        self,
        plan: MasterPlan,
        mode: Mode,
        delays: dict[str, DelaySource] | None = None,
        transposed: bool = False,
    ) -> tuple[int, float]:
        """Encode for `plan`. Returns the job's number and the seconds that encoding took."""
        spec = JobSpec(next(self._numbers), plan, mode, delays or {}, transposed)
        encode_s = self._persist(lambda: partial(self._prepare, spec))()
        self._specs[spec.number] = spec
        return spec.number, encode_s

    def discard(self, job: int) -> None:
        del self._specs[job]
        self._actor.discard.remote(job)

    def submit(
        self, job: int, round_index: int, vectors: np.ndarray
    ) -> Callable[[], tuple[np.ndarray, Ledger]]:
        """Start a product with `vectors` (cols, k). The function returned waits for it."""

        def begin() -> Callable[[], Any]:
            if self._door:
                self._door.ask(job, round_index, vectors)
                return partial(self._await_answer, self._door)
            return self._waiter(self._actor.multiply.remote(job, round_index, vectors))

        wait = self._persist(begin)

        def finish() -> tuple[np.ndarray, Ledger]:
            result, table = wait()
            ledger = Ledger(self._specs[job].plan, table)
            for node in ledger.unresponsive:
                self._pool.suspect(node)
            return result, ledger

        return finish

    def time_nodes(
        self, job: int, round_index: int, vectors: np.ndarray, nodes: set[str]
    ) -> MasterRecord:
        arguments = job, round_index, vectors, nodes
        table = self._persist(lambda: self._waiter(self._actor.time_nodes.remote(*arguments)))()
        return Ledger(self._specs[job].plan, table).record

    def close(self) -> None:
        """Stop the master and free its shards."""
        if self.closed:
            return
        self._pool.listeners.remove(self)
        self._arguments, self._door = (), None
        if ray.is_initialized():
            ray.kill(self._actor)
            for contact in list(self._pool.contacts.values()):
                contact.actor.release.remote(self._key)

    def _start(self) -> None:
        self._door = None
        with self._swapping:
            self._actor = start_actor(
                MasterActor, self.machine, *self._arguments, self.machine.cpus, max_concurrency=4
            )

    def _prepare(self, spec: JobSpec) -> float:
        contacts = self._pool.contacts.copy()
        mine = [contacts[node.node] for node in spec.plan.nodes if node.node in contacts]
        prepared: Prepared = self._get(self._actor.prepare.remote(spec, mine), self._setup_s)
        slow = list(prepared.slow_channel)
        keys, endpoint = self._pool.keys, prepared.door
        if keys and self._greeted is not self._actor:
            self._greeted = self._actor
            if endpoint and reachable([endpoint], keys):
                self._door = Door(keys, endpoint)
            else:
                slow.append("the program that started it")
        self.pid = prepared.pid
        self._report_channel(slow)
        return prepared.encode_s

    def _persist(self, begin: Callable[[], Callable[[], T]]) -> Callable[[], T]:
        """Begin a call now, and return a function that sees it through the master's deaths."""
        first = None if self._stuck else begin()

        def wait() -> T:
            attempt, reason = first, ""
            for _ in range(_ATTEMPTS):
                try:
                    if attempt is None:
                        self._restart()
                        attempt = begin()
                    return attempt()
                except RayActorError as error:
                    attempt, reason = None, cause(error)
            raise RunError(
                f"Master {self.name} died {_ATTEMPTS} times in a row. Check its machine's memory "
                f"with `rayshard doctor`. Ray said: {reason}"
            )

        return wait

    def _waiter(self, call: Any) -> Callable[[], Any]:
        return partial(self._get, call, self._product_s)

    def _await_answer(self, door: Door) -> list[np.ndarray]:
        """Only Ray knows when an actor has died, so ask it whenever an answer is slow."""
        give_up, probe = time.monotonic() + self._product_s, None
        while (arrays := door.answer(_PROBE_AFTER_S)) is None:
            if time.monotonic() > give_up:
                raise self._no_answer(self._product_s)
            if self.closed:
                raise RunError(f"Master {self.name} was closed while it was working.")
            if probe is None:
                probe = self._actor.alive.remote()
            if ray.wait([probe], timeout=0.02)[0]:
                probe = self._get(probe, _GRACE_S)
        return arrays or self._get(self._actor.raise_failure.remote(), _GRACE_S)

    def _no_answer(self, timeout: float) -> DeadlineError:
        self._stuck = True
        return DeadlineError(
            f"Master {self.name} did not answer in {timeout:.4g} s. The next product restarts "
            "it. If it was only slow, allow a longer deadline.",
            [self.name],
        )

    def _get(self, call: Any, timeout: float) -> Any:
        try:
            return ray.get(call, timeout=timeout)
        except GetTimeoutError:
            raise self._no_answer(timeout) from None
        except RayActorError:
            raise
        except RayTaskError as error:
            if isinstance(error.cause, RunError):
                raise error.cause from None
            raise RunError(f"Master {self.name} failed: {cause(error)}") from error
        except RayError as error:
            self._stuck = True
            raise RunError(f"Ray lost master {self.name}: {cause(error)}") from error

    def _restart(self) -> None:
        if self.closed:
            raise RunError(f"Master {self.name} was closed while it was working.")
        log.warning("Master %s stopped answering. Restarting it.", self.name)
        self._stuck = True
        ray.kill(self._actor)
        machines = live_machines()
        if self.machine not in machines:
            self.machine = place_master(self.name, self._pin, machines)
        self._start()
        for spec in self._specs.values():
            self._prepare(spec)
        self._stuck = False

    def _report_channel(self, names: list[str]) -> None:
        slow = [name for name in names if name not in self._slow_channel]
        self._slow_channel.update(slow)
        if not slow or self._pool.channel == "ray":
            return
        problem = f"The fast channel from {self.name} to {', '.join(slow)} did not connect"
        advice = "Allow TCP between the nodes on all ports"
        if self._pool.channel == "zmq":
            raise RunError(f"{problem}. {advice}, or choose the channel `auto` or `ray`.")
        log.warning("%s, so slower Ray calls are used. %s.", problem, advice)

"""The driver's workers: started, watched, replaced when they die, and stopped."""

import logging
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import cycle
from typing import Any, Protocol

import ray
from ray.exceptions import ActorDiedError, ActorUnschedulableError, RayError

from rayshard.errors import RunError
from rayshard.model.scenario import Pin
from rayshard.runtime.driver.lifetime import using_ray
from rayshard.runtime.driver.placement import (
    Machine,
    default_workers,
    numbered_workers,
    place_workers,
)
from rayshard.runtime.settings import ClusterSettings
from rayshard.runtime.wire.channel import Keys
from rayshard.runtime.worker.actor import WorkerActor, WorkerContact
from rayshard.runtime.worker.machine_load import MachineLoad, machine_load

log = logging.getLogger("rayshard")

START_TIMEOUT_S = 90.0
# One worker is asked at each tick, so watching costs the same however many there are.
_TICK_S = 0.1


class Listener(Protocol):
    """A master that uses the pool."""

    def close(self) -> None: ...
    def worker_died(self, name: str) -> None: ...
    def worker_started(self, contact: WorkerContact) -> None: ...


def live_machines() -> list[Machine]:
    here = ray.get_runtime_context().get_node_id()
    return [
        Machine(
            node["NodeID"],
            node["NodeManagerAddress"],
            max(1, int(node["Resources"].get("CPU", 1))),
            node["NodeID"] == here,
            node["Labels"],
        )
        for node in ray.nodes()
        if node["Alive"]
    ]


def start_actor(kind: type, machine: Machine, *arguments: Any, **options: Any) -> Any:
    """Actors ask for no CPU: we place them, and many may share a core on purpose."""
    selector = {"ray.io/node-id": machine.node_id}
    return ray.remote(num_cpus=0, label_selector=selector, **options)(kind).remote(*arguments)


def cause(error: BaseException) -> str:
    """The last line of one of Ray's long errors, which is where it says what went wrong."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return lines[-1] if lines else type(error).__name__


class Pool:
    """`contacts` holds the workers that are up. The driver creates them, so no master owns one."""

    def __init__(self, pins: Mapping[str, Pin], settings: ClusterSettings) -> None:
        self.channel = settings.channel
        self.keys = None if self.channel == "ray" else Keys()
        self.machines = live_machines()
        self.placement = place_workers(pins, self.machines, settings.workers_per_node)
        self.contacts: dict[str, WorkerContact] = {}
        self.listeners: list[Listener] = []
        # Masters for the watcher to close. A finalizer may run anywhere, so it must not call Ray.
        self.abandoned: list[Listener] = []
        self._pins = pins
        self._actors: dict[str, Any] = {}
        self._probes: dict[Any, str] = {}
        self._suspects: set[str] = set()
        self._stopping = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="rayshard-pool", daemon=True)

    def start(self) -> None:
        for name in self.placement:
            self._launch(name)
        while self._probes:
            done = ray.wait(list(self._probes), timeout=START_TIMEOUT_S)[0]
            if not done:
                raise RunError(
                    f"{', '.join(self._probes.values())} did not start in {START_TIMEOUT_S:g} s. "
                    "Run `rayshard doctor` on this cluster."
                )
            name = self._probes.pop(done[0])
            try:
                self._welcome(name, done[0])
            except RayError as error:
                raise RunError(
                    f"{name} could not start on {self.placement[name].address}: {cause(error)} "
                    "Run `rayshard doctor` on this cluster."
                ) from error
        self._watcher.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._watcher.is_alive():
            self._watcher.join(timeout=5)
        for listener in list(self.listeners):
            listener.close()
        if ray.is_initialized():
            for actor in self._actors.values():
                ray.kill(actor)
        self.contacts.clear()

    def suspect(self, name: str) -> None:
        """Ask after a worker at the next tick, ahead of its turn."""
        self._suspects.add(name)

    def machine_loads(self) -> dict[str, MachineLoad]:
        """How busy each machine has been since the last call, by address, if it answers."""
        loads = {machine.address: machine_load() for machine in self.machines if machine.local}
        hosts = {c.info.host: c.actor for c in self.contacts.copy().values()}
        calls = {a.machine_load.remote(): host for host, a in hosts.items() if host not in loads}
        if calls:
            for call in ray.wait(list(calls), num_returns=len(calls), timeout=0.5)[0]:
                with suppress(RayError):
                    loads[calls[call]] = ray.get(call)
        return loads

    def _launch(self, name: str) -> None:
        machine = self.placement[name]
        cpus = machine.cpus / Counter(self.placement.values())[machine]
        self._actors[name] = start_actor(WorkerActor, machine, name, self.keys, cpus)
        self._probes[self._actors[name].describe.remote()] = name

    def _welcome(self, name: str, probe: Any) -> None:
        info, endpoint = ray.get(probe)
        if name not in self.contacts:
            contact = self.contacts[name] = WorkerContact(info, self._actors[name], endpoint)
            for listener in list(self.listeners):
                listener.worker_started(contact)

    def _watch(self) -> None:
        turns = cycle(self.placement)
        while not self._stopping.wait(_TICK_S) and ray.is_initialized():
            while self.abandoned:
                self.abandoned.pop().close()
            suspects, self._suspects = self._suspects, set()
            for name in {next(turns), *suspects.copy()} & self._actors.keys():
                if name not in self._probes.values():
                    self._probes[self._actors[name].describe.remote()] = name
            probes = list(self._probes)
            for probe in ray.wait(probes, num_returns=len(probes), timeout=0)[0]:
                name = self._probes.pop(probe)
                try:
                    self._welcome(name, probe)
                except (ActorDiedError, ActorUnschedulableError):
                    self._replace(name)
                except RayError:
                    # Out of reach is not dead: it may come back with its shards.
                    self.suspect(name)

    def _replace(self, name: str) -> None:
        if self.contacts.pop(name, None):
            log.warning("Worker %s died. Starting another in its place.", name)
            for listener in list(self.listeners):
                listener.worker_died(name)
        else:
            # The replacement died too, so do not spin.
            self._stopping.wait(1)
        options = [machine for machine in live_machines() if machine.fits(self._pins[name])]
        if options and not self._stopping.is_set():
            if self.placement[name] not in options:
                load = Counter(self.placement.values())
                self.placement[name] = min(options, key=lambda m: (load[m], m.local))
            self._launch(name)


@contextmanager
def open_pool(pins: Mapping[str, Pin] | None, settings: ClusterSettings) -> Iterator[Pool]:
    """Running workers, one for each name in `pins`, or as many as suit the cluster."""
    with ExitStack() as stack:
        stack.enter_context(using_ray(settings.address))
        if pins is None:
            pins = numbered_workers(default_workers(live_machines(), settings.workers_per_node))
        pool = Pool(pins, settings)
        stack.callback(pool.stop)
        pool.start()
        yield pool

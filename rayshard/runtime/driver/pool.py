"""The driver's workers: started, watched, replaced when they die, and stopped."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, Protocol, Self

import ray
from ray.exceptions import RayError

from rayshard.errors import RunError
from rayshard.model.scenario import Pin
from rayshard.planning.operator.team import Team
from rayshard.runtime.driver.lifetime import Lease, draining_machines, using_ray
from rayshard.runtime.driver.machines import START_TIMEOUT_S, live_machines, start_actor
from rayshard.runtime.driver.placement import (
    Machine,
    default_workers,
    numbered_workers,
    place_workers,
)
from rayshard.runtime.driver.watcher import Watcher
from rayshard.runtime.ray_errors import cause, fate
from rayshard.runtime.settings import ClusterSettings
from rayshard.runtime.wire.channels import Channels
from rayshard.runtime.worker.actor import WorkerActor, WorkerContact
from rayshard.runtime.worker.monitor import MachineLoad

log = logging.getLogger("rayshard")

_BETWEEN_SURVEYS_S = 1.0
_LONGEST_RETRY_S = 30.0


class Listener(Protocol):
    """A user of the pool. It hears of workers on the watcher's thread."""

    def close(self) -> None: ...
    def worker_died(self, contact: WorkerContact) -> None: ...
    def worker_started(self, contact: WorkerContact) -> None: ...


class Pool:
    """`contacts` holds the workers that are up. The driver creates them, so no master owns one.

    Without `pins` it follows its machines: each that joins gets workers, which end with it.
    """

    def __init__(
        self, pins: Mapping[str, Pin] | None, settings: ClusterSettings, lease: Lease
    ) -> None:
        self.settings = settings
        self.lease = lease
        self.channels = Channels.of(settings.channel)
        with lease.calls():
            machines = live_machines()
            draining = draining_machines()
        self.machines = [m for m in machines if m.local or m.node_id not in draining]
        self.follows = pins is None
        if pins is None:
            pins = numbered_workers(default_workers(self.machines, settings.workers_per_node))
        self.placement = place_workers(pins, self.machines, settings.workers_per_node)
        self.contacts: dict[str, WorkerContact] = {}
        self.listeners: list[Listener] = []
        self.watcher = Watcher(lease)
        self._pins = dict(pins)
        self._numbers, self._lives = count(len(pins) + 1), count()
        self._actors: dict[str, Any] = {}
        self._probes: dict[Any, str] = {}
        self._suspects: set[str] = set()
        # For each worker that is down, its failed starts in a row and when to try again.
        self._failures: Counter[str] = Counter()
        self._retry_at: dict[str, float] = {}
        self._arriving: set[str] = set()
        self._draining: set[str] = set()
        self._ticks, self._surveyed = count(), time.monotonic()
        self._spread = False
        self.team = self._team()

    def start(self, meanwhile: Callable[[Self], None] | None = None) -> None:
        with self.lease.calls():
            for name in self.placement:
                self._launch(name)
        if meanwhile:
            meanwhile(self)
        give_up = time.monotonic() + START_TIMEOUT_S
        while self._probes:
            if time.monotonic() > give_up:
                raise RunError(
                    f"{', '.join(self._probes.values())} did not start in {START_TIMEOUT_S:g} s. "
                    "Run `rayshard doctor` on this cluster."
                )
            with self.lease.calls():
                for probe in ray.wait(list(self._probes), timeout=0.5)[0]:
                    self._welcome_first(self._probes.pop(probe), probe)
                    give_up = time.monotonic() + START_TIMEOUT_S
        self.watcher.duties.append(self._tick)
        self.watcher.start()

    def stop(self) -> None:
        self.watcher.stop()
        for listener in list(self.listeners):
            listener.close()
        self.contacts.clear()
        with suppress(RunError), self.lease.calls():
            for actor in list(self._actors.values()):
                ray.kill(actor)

    def suspect(self, name: str) -> None:
        """Ask after a worker at the next tick, ahead of its turn."""
        self._suspects.add(name)

    def domain(self, name: str, machine: str) -> str:
        """Workers that share a machine fail together, unless there has only ever been one."""
        return machine if self._spread else name

    def machine_loads(self) -> dict[str, MachineLoad]:
        """How busy each machine has been since the last call, by address, if it answers."""
        answers = self.ask_machines("machine_load", self.machines, timeout=0.5)
        return {machine.address: load for machine, load in answers.items()}

    def ask_machines(
        self, method: str, machines: Collection[Machine], timeout: float
    ) -> dict[Machine, Any]:
        """What one worker on each machine returns from `method`, if it does so in time."""
        actors = {contact.machine: contact.actor for contact in self.contacts.copy().values()}
        answers = {}
        with self.lease.calls():
            asked = [machine for machine in machines if machine.node_id in actors]
            calls = {getattr(actors[m.node_id], method).remote(): m for m in asked}
            for call in ray.wait(list(calls), num_returns=len(calls), timeout=timeout)[0]:
                with suppress(RayError):
                    answers[calls[call]] = ray.get(call)
        return answers

    def _team(self) -> Team:
        """The workers to plan for. One that is being replaced counts, unless that has failed."""
        absent = self._arriving | self._failures.keys()
        machines = {name: m.node_id for name, m in self.placement.items() if name not in absent}
        self._spread |= len(set(machines.values())) > 1
        lasting = {name: m for name, m in machines.items() if m not in self._draining} or machines
        return Team({name: self.domain(name, machine) for name, machine in lasting.items()})

    def _launch(self, name: str) -> None:
        machine = self.placement[name]
        cpus = machine.cpus / Counter(self.placement.values())[machine]
        self._actors[name] = start_actor(WorkerActor, machine, name, self.channels, cpus)
        self._probes[self._actors[name].describe.remote()] = name

    def _welcome_first(self, name: str, probe: Any) -> None:
        try:
            self._welcome(name, probe)
        except RayError as error:
            raise RunError(
                f"{name} could not start on {self.placement[name].address}: {cause(error)} "
                "Run `rayshard doctor` on this cluster."
            ) from error

    def _welcome(self, name: str, probe: Any) -> None:
        info, address = ray.get(probe)
        if name in self.contacts:
            return
        machine, actor = self.placement[name], self._actors[name]
        contact = WorkerContact(
            info, actor, address, machine.node_id, machine.cpus, next(self._lives)
        )
        self.contacts[name] = contact
        self._arriving.discard(name)
        self._failures.pop(name, None)
        for listener in list(self.listeners):
            listener.worker_started(contact)

    def _tick(self) -> None:
        """One worker is asked each time, so watching costs the same however many there are."""
        lives, now = dict(self.contacts), time.monotonic()
        suspects, self._suspects = self._suspects, set()
        turn = list(lives)[next(self._ticks) % len(lives) :][:1] if lives else []
        for name in {*turn, *suspects.copy()} & lives.keys() - set(self._probes.values()):
            self._probes[self._actors[name].describe.remote()] = name
        probes = list(self._probes)
        for probe in ray.wait(probes, num_returns=len(probes), timeout=0)[0]:
            self._settle(self._probes.pop(probe), probe)
        due = [name for name, moment in self._retry_at.items() if moment <= now]
        if due or now > self._surveyed + _BETWEEN_SURVEYS_S:
            self._survey()
            for name in self.placement.keys() & due:
                self._replace(name)
        elif self.contacts == lives and not self._failures:
            return
        # With no worker left, plans stay as they are, and masters see to the rows themselves.
        if (team := self._team()).domains and team != self.team:
            self.team = team

    def _settle(self, name: str, probe: Any) -> None:
        try:
            self._welcome(name, probe)
        except RayError as error:
            if fate(error) == "unreachable":
                # It may come back with its shards.
                self._probes[self._actors[name].describe.remote()] = name
            else:
                self._bury(name, cause(error))

    def _bury(self, name: str, reason: str) -> None:
        """Make sure that a worker is gone, and set a time for its replacement."""
        self._probes = {probe: asked for probe, asked in self._probes.items() if asked != name}
        ray.kill(self._actors.pop(name))
        pause_s = 0.0
        if contact := self.contacts.pop(name, None):
            log.debug("Of worker %s, Ray said: %s", name, reason)
            for listener in list(self.listeners):
                listener.worker_died(contact)
        else:
            self._failures[name] += 1
            pause_s = min(2.0 ** min(self._failures[name] - 2, 9), _LONGEST_RETRY_S)
            if self._failures[name] == 2:
                address = self.placement[name].address
                log.warning("Worker %s does not start on %s: %s", name, address, reason)
        self._retry_at[name] = time.monotonic() + pause_s

    def _replace(self, name: str) -> None:
        options = [machine for machine in self.machines if machine.fits(self._pins[name])]
        options = [m for m in options if m.node_id not in self._draining] or options
        if name not in self._failures:
            outlook = "Starting another in its place" if options else "No machine fits its pin now"
            log.warning("Worker %s died. %s.", name, outlook)
        if not options:
            self._failures[name] += 1
            self._retry_at[name] = time.monotonic() + _BETWEEN_SURVEYS_S
            return
        del self._retry_at[name]
        if self.placement[name] not in options:
            load = Counter(self.placement.values())
            machine = min(options, key=lambda m: (load[m], m.local))
            self.placement = self.placement | {name: machine}
        self._launch(name)

    def _survey(self) -> None:
        """Follow the machines that have come, gone, or been told to drain."""
        self._surveyed = time.monotonic()
        self.machines, self._draining = live_machines(), draining_machines()
        alive = set(self.machines)
        for name, machine in self.placement.items():
            if machine not in alive and name in self._actors:
                self._bury(name, "Its machine is gone.")
            leaving = machine not in alive or machine.node_id in self._draining
            if self.follows and leaving and name not in self._actors:
                log.warning("Worker %s is gone with its machine, %s.", name, machine.address)
                self._forget(name)
        taken = {machine.node_id for machine in self.placement.values()} | self._draining
        for machine in self.machines:
            if self.follows and not machine.local and machine.node_id not in taken:
                self._recruit(machine)

    def _forget(self, name: str) -> None:
        self.placement = {other: m for other, m in self.placement.items() if other != name}
        for table in self._pins, self._failures, self._retry_at:
            table.pop(name, None)
        self._arriving.discard(name)

    def _recruit(self, machine: Machine) -> None:
        names = [f"w{next(self._numbers)}" for _ in range(self.settings.workers_per_node or 1)]
        self.placement = self.placement | dict.fromkeys(names, machine)
        self._pins |= dict.fromkeys(names, Pin())
        self._arriving.update(names)
        for name in names:
            self._launch(name)


@contextmanager
def open_pool(
    pins: Mapping[str, Pin] | None,
    settings: ClusterSettings,
    meanwhile: Callable[[Pool], None] | None = None,
) -> Iterator[Pool]:
    """Running workers, one for each name in `pins`, or as many as suit the cluster.

    `meanwhile` is called once their actors are launched, before any is waited for.
    """
    with using_ray(settings.address) as lease:
        pool = Pool(pins, settings, lease)
        try:
            pool.start(meanwhile)
            yield pool
        finally:
            pool.stop()

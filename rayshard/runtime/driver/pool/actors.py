"""The worker actors. This tells the roster what Ray says, and carries out its instructions."""

import secrets
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import Any, Self

import ray
from ray.exceptions import RayError

from rayshard.errors import RunError
from rayshard.model.scenario import Pin
from rayshard.runtime.driver.lifetime import Lease, using_ray
from rayshard.runtime.driver.machines import live_machines, start_actor, start_task
from rayshard.runtime.driver.placement import LOCAL_WORKERS, Machine, pin_in_force
from rayshard.runtime.driver.pool import processes
from rayshard.runtime.driver.pool.autoscaler import MachineRequest
from rayshard.runtime.driver.pool.capacity import find_room, lasting_machines
from rayshard.runtime.driver.pool.roster import (
    Inspect,
    Instruction,
    Roster,
    SetCpus,
    Start,
    Stop,
    log,
)
from rayshard.runtime.driver.watcher import Duty, Watcher
from rayshard.runtime.ray_errors import cause, fate
from rayshard.runtime.settings import START_TIMEOUT_S, ClusterSettings, check_open_files
from rayshard.runtime.wire.channels import Channels
from rayshard.runtime.worker.actor import WorkerActor, WorkerContact
from rayshard.runtime.worker.monitor import MachineLoad
from rayshard.stragglers.live.status import State

_BETWEEN_SURVEYS_S = 1.0
# A new operator waits this long for workers on new machines, and then starts without them.
_LONGEST_ARRIVAL_S = 30.0
_LONGEST_PRELOAD_S = 30.0
_MOST_STARTS = 3


class _MachineLostError(RunError):
    """A machine left the cluster before its first worker was up."""


class Listener:
    """A user of the pool, such as an open operator. The watcher's thread calls these methods."""

    # Whether the pool should take on new machines for it.
    needs_workers = True

    def tick(self) -> None:
        """Called ten times a second, with the lease on Ray."""

    def worker_died(self, contact: WorkerContact) -> None: ...
    def worker_started(self, contact: WorkerContact) -> None: ...

    def workers_in_use(self) -> set[str]:
        """The workers whose shards it still needs."""
        return set()

    def close(self) -> None:
        """Called before the workers are stopped, by whichever thread stops them."""


@dataclass
class _Actor:
    """A worker's actor, and the calls about it that are still out."""

    handle: Any
    machine: Machine
    probe: Any = None
    inspection: Any = None


class Pool:
    """A set of worker actors. The driver creates them, so no master owns one.

    `contacts` holds those that are up, `placement` the machine of each, and `team` those to plan
    for. Without `pins` it `follows` its machines: each that joins gets workers, which end with it.
    """

    def __init__(
        self, pins: Mapping[str, Pin] | None, settings: ClusterSettings, lease: Lease
    ) -> None:
        self.id = secrets.token_hex(4)
        self.settings = settings
        self.lease = lease
        self.channels = Channels.of(settings.channel)
        self.follows = pins is None
        if pins and settings.injecting:
            with lease.calls():
                present = live_machines()
            pins = {name: pin_in_force(pin, present, settings) for name, pin in pins.items()}
        self.machines, self.placement = find_room(pins, settings, lease)
        self.contacts: dict[str, WorkerContact] = {}
        self.listeners: list[Listener] = []
        self.watcher = Watcher(lease, self._duties)
        self._roster = Roster(self.placement, pins, self.machines, settings)
        self.team = self._roster.team()
        self._actors: dict[str, _Actor] = {}
        self._request = MachineRequest(settings)
        self._suspects: set[str] = set()
        # The operators that are being opened, and whether each has begun to plan.
        self._openings: dict[object, bool] = {}
        self._complete = True
        self._lives, self._ticks = count(), count()
        self._ticked = self._surveyed = time.monotonic()

    def start(self, meanwhile: Callable[[Self], None] | None = None) -> None:
        with self.lease.calls():
            self._carry_out(self._roster.decide(in_use=False))
        if meanwhile:
            meanwhile(self)
        give_up = time.monotonic() + START_TIMEOUT_S
        while probes := {a.probe: name for name, a in self._actors.items() if a.probe}:
            if time.monotonic() > give_up:
                raise RunError(
                    f"{', '.join(probes.values())} did not start in {START_TIMEOUT_S:g} s. "
                    "Run `rayshard doctor` on this cluster."
                )
            with self.lease.calls():
                if not (ready := ray.wait(list(probes), timeout=0.5)[0]):
                    self._check_machines_of(probes.values())
                for probe in ready:
                    self._take_first_answer(probes[probe])
                    give_up = time.monotonic() + START_TIMEOUT_S
        self.watcher.start()

    def stop(self) -> None:
        self.watcher.stop()
        with ExitStack() as steps:
            # Each step is taken even if an earlier one fails.
            steps.callback(self._stop_workers)
            for listener in self.listeners[::-1]:
                steps.callback(listener.close)

    @contextmanager
    def opening(self) -> Iterator[None]:
        """For opening an operator: first take the machines that joined while there was none."""
        self._openings[token := object()] = False
        try:
            give_up = time.monotonic() + _LONGEST_ARRIVAL_S
            while not self._complete and time.monotonic() < give_up:
                self.lease.check()
                time.sleep(0.05)
            self._openings[token] = True
            yield
        finally:
            del self._openings[token]

    def state(self, name: str) -> State:
        if name in self.contacts:
            machine = self.placement.get(name)
            return "draining" if machine and machine.draining else "up"
        return "starting" if name in self._actors else "lost"

    def suspect(self, name: str) -> None:
        """Probe a worker at the next tick, ahead of its turn."""
        self._suspects.add(name)

    def domain(self, name: str, machine: str) -> str:
        """The failure domain of a worker on the machine with that id."""
        return self._roster.domain(name, machine)

    def machine_loads(self) -> dict[str, MachineLoad]:
        """How busy each machine has been since the last call, by address, if it answers."""
        answers = self.ask_machines("machine_load", self.machines, timeout=0.5)
        return {machine.address: load for machine, load in answers.items()}

    def ask_machines(
        self, method: str, machines: Collection[Machine], timeout: float
    ) -> dict[Machine, Any]:
        """What one worker on each machine returns from `method`, if it does so in time."""
        names = {contact.machine: name for name, contact in self.contacts.copy().items()}
        asked = {names[m.node_id]: m for m in machines if m.node_id in names}
        answers = self._ask(method, dict.fromkeys(asked, ()), timeout)
        return {asked[name]: answer for name, answer in answers.items()}

    def preload(self, values: Mapping[str, object]) -> None:
        """Have each named worker import what its value needs. One that fails does so later."""
        self._ask("preload", {name: (value,) for name, value in values.items()}, _LONGEST_PRELOAD_S)

    def _ask(
        self, method: str, arguments: Mapping[str, tuple[object, ...]], timeout: float
    ) -> dict[str, Any]:
        """What each named worker returns from `method` with its arguments, if it does in time."""
        with self.lease.calls():
            calls = {
                getattr(contact.actor, method).remote(*arguments[name]): name
                for name, contact in self.contacts.copy().items()
                if name in arguments
            }
        answers = {}
        for call in self.lease.wait(calls, timeout):
            with self.lease.calls(), suppress(RayError):
                answers[calls[call]] = ray.get(call)
        return answers

    def _stop_workers(self) -> None:
        self.contacts.clear()
        with suppress(RunError), self.lease.calls():
            self._request.withdraw()
            for actor in list(self._actors.values()):
                ray.kill(actor.handle)

    def _duties(self) -> list[Duty]:
        return [self._tick, *(listener.tick for listener in self.listeners.copy())]

    def _tick(self) -> None:
        """One worker is probed each time, so watching costs the same however many there are."""
        up, now = list(self.contacts), time.monotonic()
        self._roster.advance(now - self._ticked)
        self._ticked = now
        suspects, self._suspects = self._suspects, set()
        turn = [up[next(self._ticks) % len(up)]] if up else []
        for name in {*turn, *suspects.copy()}.intersection(up):
            self._probe(name)
        self._collect()
        if up != list(self.contacts) or now > self._surveyed + _BETWEEN_SURVEYS_S:
            self._survey()

    def _probe(self, name: str) -> None:
        actor = self._actors[name]
        actor.probe = actor.probe or actor.handle.describe.remote()
        self._roster.asked(name)

    def _collect(self) -> None:
        calls = [call for a in self._actors.values() for call in (a.probe, a.inspection) if call]
        ready = set(ray.wait(calls, num_returns=len(calls), timeout=0)[0]) if calls else ()
        for name, actor in list(self._actors.items()) if ready else ():
            if actor.probe in ready:
                try:
                    self._take_answer(name)
                except RayError as error:
                    if fate(error) == "unreachable":
                        # It may come back with its shards.
                        self._probe(name)
                    else:
                        self._carry_out(self._roster.failed(name, cause(error)))
            elif actor.inspection in ready:
                inspection, actor.inspection = actor.inspection, None
                with suppress(RayError):
                    self._carry_out(self._roster.inspected(name, ray.get(inspection)))

    def _take_first_answer(self, name: str) -> None:
        try:
            self._take_answer(name)
        except RayError as error:
            self._check_machines_of([name])
            raise RunError(
                f"{name} could not start on {self.placement[name].address}: {cause(error)} "
                "Run `rayshard doctor` on this cluster."
            ) from error

    def _check_machines_of(self, names: Iterable[str]) -> None:
        lasting = lasting_machines(self.lease)
        for name in names:
            if (machine := self.placement[name]) not in lasting:
                raise _MachineLostError(
                    f"{name} could not start on {machine.address}, as that machine left the "
                    "cluster. `ray status` lists the machines that were lost."
                )

    def _take_answer(self, name: str) -> None:
        actor = self._actors[name]
        probe, actor.probe, actor.inspection = actor.probe, None, None
        info, address = ray.get(probe)
        self._roster.answered(name)
        if name not in self.contacts:
            machine, life = actor.machine, next(self._lives)
            contact = WorkerContact(
                info, actor.handle, address, machine.node_id, machine.cpus, life
            )
            self.contacts[name] = contact
            for listener in list(self.listeners):
                listener.worker_started(contact)

    def _survey(self) -> None:
        """Follow the machines that have come, gone, or been told to drain."""
        roster, self._surveyed = self._roster, time.monotonic()
        self.machines = live_machines()
        roster.surveyed(self.machines)
        in_use = bool(self._openings) or any(own.needs_workers for own in self.listeners.copy())
        instructions = roster.decide(in_use, self._needed(roster.leaving()))
        self.placement = roster.placement
        self._carry_out(instructions)
        # With no worker left, plans stay as they are, and masters see to the rows themselves.
        if (team := roster.team()).domains and team != self.team:
            self.team = team
        self._complete = not (roster.held_back or roster.arriving)
        self._request.keep_up(roster.missing, self.machines)

    def _needed(self, names: set[str]) -> set[str]:
        """Those of these workers whose shares have not moved yet."""
        if not names or any(self._openings.copy().values()):
            return names
        used = (listener.workers_in_use() for listener in list(self.listeners))
        return names & set().union(*used)

    def _carry_out(self, instructions: Iterable[Instruction]) -> None:
        for instruction in instructions:
            match instruction:
                case Start(name, machine, cpus, sharers):
                    reserved = self.settings.cpus_per_worker or 0
                    arguments = name, self.channels, cpus, sharers
                    handle = start_actor(WorkerActor, name, machine, *arguments, num_cpus=reserved)
                    self._actors[name] = _Actor(handle, machine, handle.describe.remote())
                case Stop(name, frozen):
                    self._stop_worker(name, frozen)
                case SetCpus(name, cpus, sharers):
                    self._actors[name].handle.set_cpus.remote(cpus, sharers)
                case Inspect(name):
                    actor, pid = self._actors[name], self.contacts[name].info.pid
                    actor.inspection = start_task(processes.cpu_time_s, actor.machine, pid)

    def _stop_worker(self, name: str, frozen: bool) -> None:
        actor, contact = self._actors.pop(name), self.contacts.pop(name, None)
        ray.kill(actor.handle)
        if contact:
            if frozen:
                start_task(processes.kill, actor.machine, contact.info.pid)
            for listener in list(self.listeners):
                listener.worker_died(contact)


@contextmanager
def open_pool(
    pins: Mapping[str, Pin] | None,
    settings: ClusterSettings,
    meanwhile: Callable[[Pool], None] | None = None,
) -> Iterator[Pool]:
    """Running workers, one for each name in `pins`, or as many as suit the cluster.

    `meanwhile` is called once their actors are launched, before any is waited for. If a machine
    leaves before they are up, all are placed and launched afresh.
    """
    if settings.address is None:
        check_open_files(len(pins) if pins else LOCAL_WORKERS)
    with using_ray(settings.address) as lease:
        for starts in count(1):
            pool = Pool(pins, settings, lease)
            try:
                pool.start(meanwhile)
                yield pool
                return
            except _MachineLostError as error:
                if starts == _MOST_STARTS:
                    raise
                log.warning("%s Placing the workers again.", error)
            finally:
                pool.stop()

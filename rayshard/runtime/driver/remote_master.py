"""The driver's handle on a master. It restarts one that dies, and repeats the call."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any, TypeVar

import numpy as np

from rayshard.coding.operation import Operation
from rayshard.coding.products.summaries import Statistic, Summary
from rayshard.coding.scaling import ScaledVectors
from rayshard.errors import RunError
from rayshard.model.plan import MasterPlan
from rayshard.model.rounds import MasterRecord
from rayshard.model.scenario import Pin
from rayshard.runtime.driver.handover import hand_over
from rayshard.runtime.driver.machines import live_machines
from rayshard.runtime.driver.master_process import MasterLostError, MasterProcess
from rayshard.runtime.driver.matrix import GivenMatrix
from rayshard.runtime.driver.placement import Machine, pin_in_force, place_master
from rayshard.runtime.driver.pool import Listener, Pool, log
from rayshard.runtime.driver.progress import encoding_progress
from rayshard.runtime.driver.store import check_store_room, erase
from rayshard.runtime.master.actor import JobStatus, MasterSetup, Prepared
from rayshard.runtime.master.job import Assignment, JobSpec
from rayshard.runtime.master.membership import new_id
from rayshard.runtime.master.products import NO_ROUND
from rayshard.runtime.master.rounds.log import RoundLog, read_totals
from rayshard.runtime.settings import START_TIMEOUT_S, Limits
from rayshard.runtime.wire.messages import Request, keep_weights
from rayshard.runtime.worker.actor import WorkerContact
from rayshard.runtime.worker.fill.pages import release_freed

T = TypeVar("T")
# A product and its round. Where Aᴴ A x must take two trips it is empty, and may have had no round.
Answered = tuple[np.ndarray, RoundLog | None]

# Before each restart. What killed a master, such as a lack of memory, may take a moment to pass.
_PAUSES_S = 0.0, 0.5, 2.0
# The master reports a missed deadline itself. Only a stuck one takes this much longer.
_GRACE_S = 2.0
_BETWEEN_LOOKS_S = 0.5


@dataclass(eq=False)
class RemoteJob:
    """A job as the driver knows it. `plans` holds those that it may still follow, by revision."""

    number: int
    spec: JobSpec
    plans: dict[int, MasterPlan]
    prepared: Prepared = field(default_factory=Prepared)

    def plan_at(self, revision: int) -> MasterPlan:
        """That plan, or a later one if a product has moved on from it just now."""
        plans = self.plans.copy()
        return plans[max(revision, min(plans))]

    @property
    def latest(self) -> Assignment:
        revision, plan = max(self.plans.copy().items())
        return Assignment(revision, plan, self.spec.mode)


class SpareMaster:
    """A master actor that is started ahead of need, here, under the `name` that is likely next."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._ready: list[MasterProcess] = []
        self._closed = False

    def keep_ready(self, pool: Pool) -> None:
        if not self._ready and not self._closed:
            here = next(machine for machine in pool.machines if machine.local)
            self._ready.append(MasterProcess(pool.lease, self.name, here))
            if self._closed:
                self.close()

    def take(self, name: str, machine: Machine) -> MasterProcess | None:
        with suppress(IndexError):
            if ((process := self._ready.pop()).name, process.machine) == (name, machine):
                return process
            process.stop()
        return None

    def close(self) -> None:
        self._closed = True
        while self._ready:
            self._ready.pop().stop()


class RemoteMaster(Listener):
    """A matrix's master. One thread at a time may prepare jobs and run products on it.

    Any may `revise` and `look`. It takes the `spare` actor if there is one, and leaves another.
    """

    def __init__(
        self,
        pool: Pool,
        name: str,
        matrix: GivenMatrix,
        limits: Limits,
        pin: Pin | None = None,
        spare: SpareMaster | None = None,
    ) -> None:
        self.name = name
        self.pid: int | None = None
        self._pool = pool
        self._spare = spare
        self._pin = pin_in_force(pin or Pin(), pool.machines, pool.settings)
        self._dtype, self._rows = matrix.dtype, matrix.shape[0]
        self._product_s = limits.deadline + _GRACE_S
        self._key = new_id()
        self._numbers = count()
        self._jobs: dict[int, RemoteJob] = {}
        self._slow_channel: set[str] = set()
        self._notices = 0
        self.machine = place_master(name, self._pin, pool.machines)
        with pool.lease.calls():
            rows, self._reader = hand_over(pool.lease, matrix)
        self._setup: MasterSetup | None = MasterSetup(name, self._key, rows, pool.channels, limits)
        self._swapping = threading.RLock()
        # It is `_started` only once it can take news of workers and plans.
        taken = spare and spare.take(name, self.machine)
        self._process = taken or MasterProcess(pool.lease, name, self.machine)
        self._started: MasterProcess | None = None
        pool.listeners.append(self)

    @property
    def closed(self) -> bool:
        return self._setup is None

    @property
    def actor(self) -> Any:
        """Ray's handle on it, or None while it starts."""
        return process.actor if (process := self._started) else None

    def tick(self) -> None:
        self._process.resend()

    def worker_died(self, contact: WorkerContact) -> None:
        self._tell("retire", contact)

    def worker_started(self, contact: WorkerContact) -> None:
        self._tell("attach", [contact])

    def prepare(self, spec: JobSpec) -> RemoteJob:
        """Encode, and give the workers their shards."""
        job = RemoteJob(next(self._numbers), spec, {0: spec.plan})
        try:
            self._retrying(lambda: partial(self._prepare, job))()
        except BaseException:
            # After Ctrl-C the master would go on, and leave shards that nobody knows of.
            with suppress(RunError):
                self._tell("discard", job.number)
            raise
        self._jobs[job.number] = job
        return job

    def revise(self, job: RemoteJob, plan: MasterPlan) -> None:
        """Move to another plan of the same code, in the background."""
        job.plans[max(job.plans.copy()) + 1] = plan
        self._tell("revise", job.number, job.latest, self._contacts(plan))

    def discard(self, job: RemoteJob) -> None:
        del self._jobs[job.number]
        self._tell("discard", job.number)

    def look(self, job: RemoteJob, timeout: float) -> JobStatus | None:
        """A job's state, or None if the master does not give it in time."""
        with suppress(RunError):
            if process := self._started:
                for status in process.poll(process.tell("status", job.number), timeout):
                    self._warn_of(status.notices if status else ())
                    return status
        return None

    def status(self, job: RemoteJob) -> JobStatus:
        return self._call("status", job.number)

    def submit(
        self,
        job: RemoteJob,
        round_index: int,
        vectors: np.ndarray,
        operation: Operation = Operation.FORWARD,
        weighting: int = 0,
    ) -> Callable[[], Answered]:
        """Start a product with `vectors` (length, k). The function returned waits for it."""

        # Quoted, or Python would build the annotation anew for every product.
        def begin() -> "Callable[[], Answered]":
            process = self._process
            scaled = ScaledVectors(vectors, self._dtype, process.allocate)
            wait = process.ask(
                job.number, round_index, operation, weighting, scaled.array, self._product_s
            )

            def finish() -> Answered:
                answer = wait()
                if process.stopped:
                    # Closing erases the matrix, from which the master may just have computed.
                    raise MasterLostError("It was stopped.")
                round_log = None if answer.log == NO_ROUND else self._read_log(job, answer.log)
                if not answer.array.size:
                    return answer.array, round_log
                return scaled.restore(answer.array, answer.shift), round_log

            return finish

        return self._retrying(begin)

    def weigh(self, job: RemoteJob, weighting: int, weights: np.ndarray) -> None:
        """Give the master the weights of a job's rows under that number, unless it has them."""
        if weighting not in self._process.weightings:
            check_store_room(self._pool.lease, weights.nbytes)
            self._call("weigh", job.number, weighting, weights)
            keep_weights(self._process.weightings, weighting, None)

    def summarize(self, job: RemoteJob, statistic: Statistic) -> Summary:
        return self._call("summarize", job.number, statistic)

    def time_nodes(
        self, job: RemoteJob, round_index: int, vectors: np.ndarray, nodes: set[str]
    ) -> MasterRecord:
        scaled = ScaledVectors(vectors, self._dtype).array
        request = Request(0, job.number, round_index, Operation.FORWARD, 0, scaled)
        return self._read_log(job, self._call("time_nodes", request, nodes)).record

    def close(self) -> None:
        """Stop the master and free its shards."""
        if self._pool.lease.inherited:
            return
        with self._swapping:
            if not (setup := self._setup):
                return
            self._setup = self._started = self._reader = None
        self._pool.listeners.remove(self)
        self._process.stop()
        while self._jobs:
            self._jobs.popitem()[1].prepared = Prepared()
        with suppress(RunError), self._pool.lease.calls():
            for contact in self._pool.contacts.copy().values():
                contact.actor.release.remote(self._key)
            if self._spare:
                self._spare.keep_ready(self._pool)
            if setup.rows.stored_on:
                erase(setup.rows.reference)
        release_freed()

    def _open_setup(self) -> MasterSetup:
        if not (setup := self._setup):
            raise RunError(f"Master {self.name} was closed while it was working.")
        return setup

    def _tell(self, method: str, *arguments: Any) -> None:
        if process := self._started:
            process.notify(method, *arguments)

    def _call(self, method: str, *arguments: Any) -> Any:
        def begin() -> Callable[[], Any]:
            return partial(self._process.call, method, *arguments, timeout=self._product_s)

        return self._retrying(begin)()

    def _contacts(self, plan: MasterPlan) -> list[WorkerContact]:
        contacts = self._pool.contacts.copy()
        return [contacts[node.node] for node in plan.nodes if node.node in contacts]

    def _prepare(self, job: RemoteJob) -> None:
        process = self._process
        if self._started is not process:
            self.pid, self._notices = process.start(self._open_setup(), self._reader), 0
            self._started = process
        assignment = job.latest
        arguments = job.spec, assignment, self._contacts(assignment.plan), job.prepared.checkpoint
        call = process.tell("prepare", job.number, *arguments)
        with encoding_progress(job.spec.coding.rows_to_handle(self._rows, assignment.plan)) as show:
            # A source may take any time, so it is enough that the master answers.
            while not (results := process.poll(call, _BETWEEN_LOOKS_S)):
                show(process.call("rows_done", timeout=START_TIMEOUT_S))
        prepared = results[0]
        if not job.prepared.checkpoint:
            job.prepared = prepared
        self._warn_of(prepared.notices)
        driver = ["the program that started it"] if process.by_ray else []
        self._report_channel([*prepared.slow_channel, *driver])

    def _read_log(self, job: RemoteJob, written: bytes) -> RoundLog:
        totals = read_totals(written)
        round_log = RoundLog(
            written, totals, job.plans[totals.revision], job.spec.coding.block_rows
        )
        if len(job.plans) > 1:
            for revision in [number for number in job.plans.copy() if number < totals.revision]:
                del job.plans[revision]
        if totals.missing_nodes:
            for node in round_log.unresponsive:
                self._pool.suspect(node)
        if totals.notices > self._notices:
            self._warn_of(self._process.call("notices", timeout=self._product_s))
        return round_log

    def _warn_of(self, notices: Sequence[str]) -> None:
        told, self._notices = self._notices, max(self._notices, len(notices))
        for notice in notices[told:]:
            log.warning("%s", notice)

    def _retrying(self, begin: Callable[[], Callable[[], T]]) -> Callable[[], T]:
        """Begin a call now, and return a function that sees it through the master's deaths."""
        first = None if self._process.stuck or self.closed else begin()

        def wait() -> T:
            with suppress(MasterLostError):
                if first:
                    return first()
            for pause_s in _PAUSES_S:
                time.sleep(pause_s)
                try:
                    self._restart()
                    return begin()()
                except MasterLostError as error:
                    reason = error
            check_store_room(self._pool.lease, 1)
            raise RunError(
                f"Master {self.name} died {len(_PAUSES_S) + 1} times in a row. Check its machine's "
                f"memory with `rayshard doctor`. Ray said: {reason}"
            )

        return wait

    def _restart(self) -> None:
        with self._swapping, self._pool.lease.calls():
            self._open_setup()
            log.warning("Master %s stopped answering. Restarting it.", self.name)
            self._started, self._process.stuck = None, True
            self._process.stop()
            machines = live_machines()
            if self.machine not in machines:
                self.machine = place_master(self.name, self._pin, machines)
            self._process = MasterProcess(self._pool.lease, self.name, self.machine)
        # Until it has every job again, the next call must start afresh.
        self._process.stuck = True
        for job in list(self._jobs.values()):
            self._prepare(job)
        self._process.stuck = False

    def _report_channel(self, names: list[str]) -> None:
        slow = [name for name in names if name not in self._slow_channel]
        self._slow_channel.update(slow)
        channel = self._pool.settings.channel
        if not slow or channel == "ray":
            return
        problem = f"The fast channel from {self.name} to {', '.join(slow)} did not connect"
        advice = "Allow TCP between the machines on all ports"
        if channel == "zmq":
            raise RunError(f"{problem}. {advice}, or choose the channel `auto` or `ray`.")
        log.warning("%s, so slower Ray calls are used. %s.", problem, advice)

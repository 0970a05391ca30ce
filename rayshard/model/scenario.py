"""A scenario: masters with their tasks, and the workers they share. Times are seconds."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TypeVar

from rayshard.errors import InputError
from rayshard.model.clock.costs import Costs, SharedCores
from rayshard.model.clock.stalls import Stalls, Timeline
from rayshard.model.delays import DelayLaw, Mode, Slowdown

_Shared = TypeVar("_Shared")


@dataclass(frozen=True)
class Pin:
    """Where an actor must run on a joined cluster: a node's address, its labels, or both."""

    address: str | None = None
    labels: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Master:
    """One task: a `rows` × `cols` matrix (the paper's L and S), from files or else seeded.

    `law` is the master's own computing speed; without one it takes no share.
    """

    name: str
    rows: int
    cols: int
    law: DelayLaw | None = None
    matrix: Path | str | None = None  # a str is a URL
    vector: Path | str | None = None
    dtype: str = "float64"
    pin: Pin = field(default_factory=Pin)
    stalls: Stalls | None = None


@dataclass(frozen=True)
class Worker:
    """`laws` holds one law per master. Only the injector sees `slowdown`, never a planner."""

    name: str
    laws: tuple[DelayLaw, ...]
    pin: Pin = field(default_factory=Pin)
    slowdown: Slowdown | None = None
    stalls: Stalls | None = None


@dataclass(frozen=True)
class Scenario:
    """Masters and their workers. A measured one has the `profiled_mode` in which it was timed."""

    name: str
    masters: tuple[Master, ...]
    workers: tuple[Worker, ...]
    costs: Costs | None = None
    shared_cores: tuple[SharedCores, ...] = ()
    profiled_mode: Mode | None = None

    @cached_property
    def workers_by_name(self) -> dict[str, Worker]:
        return {worker.name: worker for worker in self.workers}

    @property
    def has_samples(self) -> bool:
        laws = [law for worker in self.workers for law in worker.laws]
        laws += [master.law for master in self.masters if master.law]
        return any(law.samples or law.link_samples for law in laws)

    @cached_property
    def stalls(self) -> dict[str, Stalls]:
        """By name, for the nodes that have any. A master's are those of its own share."""
        nodes: list[Master | Worker] = [*self.masters, *self.workers]
        return {node.name: node.stalls for node in nodes if node.stalls}

    @property
    def keeps_time(self) -> bool:
        """Whether a round's delay depends on more than independent draws from the laws."""
        return bool(self.stalls or self.costs or self.shared_cores)

    def timelines(self, seed: int) -> dict[str, Timeline]:
        return {name: stalls.timeline(seed, name) for name, stalls in self.stalls.items()}

    @property
    def worker_pins(self) -> dict[str, Pin]:
        return {worker.name: worker.pin for worker in self.workers}

    def alone(self, master_index: int) -> "Scenario":
        """This scenario with one master, which has all the workers."""
        workers = tuple(replace(w, laws=(w.laws[master_index],)) for w in self.workers)
        master = self.masters[master_index]
        left = {master.name, *self.workers_by_name}
        shared = [
            replace(s, nodes=tuple(filter(left.__contains__, s.nodes))) for s in self.shared_cores
        ]
        machines = tuple(machine for machine in shared if machine.nodes)
        return replace(self, masters=(master,), workers=workers, shared_cores=machines)

    def workers_only(self) -> "Scenario":
        """This scenario with masters that take no share."""
        return replace(self, masters=tuple(replace(m, law=None, stalls=None) for m in self.masters))

    def for_matrix(self, master_index: int, shape: tuple[int, int], dtype: str) -> "Scenario":
        """This scenario with one master's matrix replaced.

        The others' rows grow or shrink with it, so that all keep their shares of the workers.
        """
        factor = shape[0] / self.masters[master_index].rows
        masters = [replace(m, rows=max(1, round(factor * m.rows))) for m in self.masters]
        masters[master_index] = replace(
            masters[master_index], cols=shape[1], dtype=dtype, matrix=None, vector=None
        )
        return replace(self, masters=tuple(masters))

    def law(self, master_index: int, node: str) -> DelayLaw:
        """The law of `node` for a master. The master's own share is the node with its name."""
        master = self.masters[master_index]
        if node == master.name and master.law:
            return master.law
        return self.workers_by_name[node].laws[master_index]

    def with_laws(self, change: Callable[[DelayLaw], DelayLaw]) -> "Scenario":
        """This scenario with `change` applied to every law. What was shared stays shared."""
        law = _once_each(change)
        laws = _once_each(lambda own: tuple(map(law, own)))
        return replace(
            self,
            masters=tuple(replace(m, law=m.law and law(m.law)) for m in self.masters),
            workers=tuple(replace(w, laws=laws(w.laws)) for w in self.workers),
        )

    def with_stalls(self, change: Callable[[Stalls], Stalls]) -> "Scenario":
        """This scenario with `change` applied to the stalls of every node that has any."""
        change = _once_each(change)
        return replace(
            self,
            masters=tuple(replace(m, stalls=m.stalls and change(m.stalls)) for m in self.masters),
            workers=tuple(replace(w, stalls=w.stalls and change(w.stalls)) for w in self.workers),
        )

    def scaled(self, factor: float) -> "Scenario":
        """This scenario with every delay multiplied by `factor`."""
        if not isinstance(factor, Real) or not 1e-9 <= factor <= 1e9:
            raise InputError(
                f"--time-scale must be from 1e-9 to 1e9 (time_scale in Python), got {factor!r}."
            )
        if factor == 1:
            return self
        scaled = replace(self, costs=self.costs and self.costs.scaled(factor))
        return scaled.with_laws(lambda law: law.scaled(factor)).with_stalls(
            lambda stalls: stalls.scaled(factor)
        )


def warn_if_profiled_otherwise(scenario: Scenario, mode: Mode) -> None:
    """Speeds, costs and stalls that were timed in one mode make poor plans for the other."""
    if (profiled := scenario.profiled_mode) not in (None, mode):
        warnings.warn(
            f"Scenario {scenario.name} was profiled with --mode {profiled}, but the mode is now "
            f"{mode}, so its plans and predictions may be far off. Add --mode {profiled}, or "
            f"profile again with --mode {mode}.",
            stacklevel=3,
        )


def _once_each(change: Callable[[_Shared], _Shared]) -> Callable[[_Shared], _Shared]:
    """Remembers by identity, since hashing a law would go through all its samples."""
    changed: dict[int, _Shared] = {}

    def remembering(value: _Shared) -> _Shared:
        if id(value) not in changed:
            changed[id(value)] = change(value)
        return changed[id(value)]

    return remembering

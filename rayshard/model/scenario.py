"""A scenario: masters with their tasks, and the workers they share. Times are seconds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TypeVar

from rayshard.errors import InputError, listed, warn_caller
from rayshard.model.clock.costs import Costs, SharedCores
from rayshard.model.clock.stalls import Stalls, Timeline, timelines
from rayshard.model.delays import DelayLaw, Mode, Slowdown
from rayshard.model.laws import ScipyLaw

_Shared = TypeVar("_Shared")


@dataclass(frozen=True)
class Pin:
    """A rule for where an actor runs on a joined cluster: a node's address, its labels, or both."""

    address: str | None = None
    labels: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class Master:
    """A master and its `rows` × `cols` matrix (the paper's L and S), from files or else seeded.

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
    """A node that computes for any master, with one law for each. No planner sees `slowdown`."""

    name: str
    laws: tuple[DelayLaw, ...]
    pin: Pin = field(default_factory=Pin)
    slowdown: Slowdown | None = None
    stalls: Stalls | None = None


@dataclass(frozen=True)
class Scenario:
    """A set of masters and workers, with their matrices and delays. `load_scenario` makes one.

    Attributes:
        masters: Each has a `name`, `rows` and `cols`, and a `law` if it computes a share itself.
        workers: Each has a `name`.
        profiled_mode: The mode in which a measured scenario was timed.

    Example:
        >>> scenario = rayshard.load_scenario("paper-small")
        >>> speeds = {w.name: 1 / scenario.law("m0", w.name).mean_compute for w in scenario.workers}
        >>> len(speeds)
        5
    """

    name: str
    masters: tuple[Master, ...]
    workers: tuple[Worker, ...]
    costs: Costs | None = None
    shared_cores: tuple[SharedCores, ...] = ()
    profiled_mode: Mode | None = None

    def law(self, master: str | int, node: str) -> DelayLaw:
        """The law of the node with that name, for the master with that name or index.

        Its `mean_compute` and `mean_link` are the seconds for a row. A master's own share is the
        node with the master's name.
        """
        index = self.master_index(master)
        if worker := self.workers_by_name.get(node):
            return worker.laws[index]
        own = self.masters[index]
        if node == own.name and own.law:
            return own.law
        raise InputError(
            f"{own.name} has no node {node!r}. Its nodes are {listed(self.nodes_of(index))}."
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write a scenario file. Any samples go in a folder beside it."""
        from rayshard.formats.scenarios.saving import save_scenario

        save_scenario(Path(path), self, "s", named=True)

    def master_index(self, master: str | int) -> int:
        if (index := self._master_indices.get(master)) is None:
            names = listed([each.name for each in self.masters])
            raise InputError(f"Scenario {self.name} has no master {master!r}. It has {names}.")
        return index

    def nodes_of(self, master_index: int) -> list[str]:
        """The names of all who can compute for a master."""
        master = self.masters[master_index]
        return [*self.workers_by_name, *[master.name] * bool(master.law)]

    @cached_property
    def _master_indices(self) -> dict[str | int, int]:
        return {key: i for i, master in enumerate(self.masters) for key in (i, master.name)}

    @cached_property
    def workers_by_name(self) -> dict[str, Worker]:
        return {worker.name: worker for worker in self.workers}

    @cached_property
    def distinct_laws(self) -> list[DelayLaw]:
        """The workers of one `count` share their laws, and there may be ten million pairs."""
        shared = {id(worker.laws): worker.laws for worker in self.workers}.values()
        laws = {id(law): law for own in shared for law in own}
        return [*laws.values(), *(master.law for master in self.masters if master.law)]

    @property
    def has_samples(self) -> bool:
        return any(law.samples or law.link_samples for law in self.distinct_laws)

    @cached_property
    def scipy_laws(self) -> list[ScipyLaw]:
        named = (each for law in self.distinct_laws for each in (law.law, law.link_law))
        return list(dict.fromkeys(filter(None, named)))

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
        return timelines(self.stalls, seed)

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

    def without_slowdowns(self) -> "Scenario":
        """This scenario as a planner may know it."""
        if not any(worker.slowdown for worker in self.workers):
            return self
        return replace(self, workers=tuple(replace(w, slowdown=None) for w in self.workers))

    def after_slowdowns(self) -> "Scenario":
        """This scenario once every slowdown has begun, with the slowdowns in its laws."""
        factors = {w.name: w.slowdown.factor for w in self.workers if w.slowdown}
        return self.without_slowdowns().slowed(factors) if factors else self

    def slowed(self, factors: Mapping[str, float]) -> "Scenario":
        """This scenario with the named nodes' times per row multiplied. Latencies stay."""

        def slow(name: str, law: DelayLaw) -> DelayLaw:
            return law if (factor := factors.get(name, 1)) == 1 else law.slowed(factor)

        return replace(
            self,
            masters=tuple(replace(m, law=m.law and slow(m.name, m.law)) for m in self.masters),
            workers=tuple(
                replace(w, laws=tuple(slow(w.name, law) for law in w.laws)) for w in self.workers
            ),
        )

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
        warn_caller(
            f"Scenario {scenario.name} was profiled with --mode {profiled}, but the mode is now "
            f"{mode}, so its plans and predictions may be far off. Add --mode {profiled}, or "
            f"profile again with --mode {mode}."
        )


def _once_each(change: Callable[[_Shared], _Shared]) -> Callable[[_Shared], _Shared]:
    """Remembers by identity, since hashing a law would go through all its samples."""
    changed: dict[int, _Shared] = {}

    def remembering(value: _Shared) -> _Shared:
        if id(value) not in changed:
            changed[id(value)] = change(value)
        return changed[id(value)]

    return remembering

"""A scenario: masters with their tasks, and the workers they share. Times are seconds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from pathlib import Path

from rayshard.errors import InputError
from rayshard.model.delays import DelayLaw, Slowdown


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
    matrix: Path | None = None
    vector: Path | None = None
    dtype: str = "float64"
    pin: Pin = field(default_factory=Pin)


@dataclass(frozen=True)
class Worker:
    """`laws` holds one law per master. Only the injector sees `slowdown`, never a planner."""

    name: str
    laws: tuple[DelayLaw, ...]
    pin: Pin = field(default_factory=Pin)
    slowdown: Slowdown | None = None


@dataclass(frozen=True)
class Scenario:
    name: str
    masters: tuple[Master, ...]
    workers: tuple[Worker, ...]

    @cached_property
    def workers_by_name(self) -> dict[str, Worker]:
        return {worker.name: worker for worker in self.workers}

    @property
    def has_samples(self) -> bool:
        laws = [law for worker in self.workers for law in worker.laws]
        laws += [master.law for master in self.masters if master.law]
        return any(law.samples or law.link_samples for law in laws)

    def law(self, master_index: int, node: str) -> DelayLaw:
        """The law of `node` for a master. The master's own share is the node with its name."""
        master = self.masters[master_index]
        if node == master.name and master.law:
            return master.law
        return self.workers_by_name[node].laws[master_index]

    def with_laws(self, change: Callable[[DelayLaw], DelayLaw]) -> "Scenario":
        """This scenario with `change` applied to every law."""
        return replace(
            self,
            masters=tuple(replace(m, law=change(m.law)) if m.law else m for m in self.masters),
            workers=tuple(replace(w, laws=tuple(map(change, w.laws))) for w in self.workers),
        )

    def scaled(self, factor: float) -> "Scenario":
        """This scenario with every delay multiplied by `factor`."""
        if not isinstance(factor, Real) or not 1e-9 <= factor <= 1e9:
            raise InputError(
                f"--time-scale must be from 1e-9 to 1e9 (time_scale in Python), got {factor!r}."
            )
        return self if factor == 1 else self.with_laws(lambda law: law.scaled(factor))

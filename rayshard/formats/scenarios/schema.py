"""The keys of a scenario file, and messages for the ways to get them wrong."""

import re
import reprlib
from operator import and_, or_
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails

from rayshard.errors import InputError
from rayshard.formats.scenarios.laws import LawValue
from rayshard.formats.scenarios.stalls import MOST_KINDS, StallsTable
from rayshard.formats.scenarios.values import (
    FileName,
    LinkRate,
    Name,
    Rate,
    Side,
    StrictTable,
    Time,
    Unit,
)
from rayshard.formats.versions import check_format
from rayshard.model.clock.stalls import parts_of
from rayshard.model.delays import Mode
from rayshard.model.scenario import Scenario

# Format 2 adds stalls, costs and shared cores, format 3 `profiled_mode` and `costs.send`, and
# format 4 `law`, `link_law` and lists of stalls.
FORMAT = 4
MAX_MASTERS = 1_000
MAX_WORKERS = 10_000
_LAW_KEYS = "shift", "rate", "link_rate", "latency", "samples", "link_samples", "law", "link_law"


def _cells(value: Any) -> list[str]:
    values = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(each, str | int | float) for each in values):
        raise ValueError(f"should be a text, a number or a list of them, not {reprlib.repr(value)}")
    return [str(each).lower() if isinstance(each, bool) else str(each) for each in values]


class SampleFile(StrictTable):
    """A table that names a file of samples, and says how to read it."""

    file: FileName
    column: str | int | None = None
    unit: Literal["s", "ms", "us", "ns"] | None = None
    invert: bool = False
    header: bool | None = None
    where: dict[Name, Annotated[list[str], BeforeValidator(_cells)]] = Field(default_factory=dict)


Samples = Annotated[
    Annotated[list[Time], Tag("")] | Annotated[SampleFile, Tag(" ")],
    Discriminator(lambda value: "" if isinstance(value, list) else " "),
    BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value),
]


class SlowdownTable(StrictTable):
    """A worker's `slowdown` table."""

    from_round: Annotated[int, Field(ge=0)]
    factor: Rate


class NodeTable(StrictTable):
    """A node's keys. Once validated, those of its law are lists: one entry, or one per master."""

    serves_every_master: ClassVar[bool]

    name: Name
    shift: list[Time] | None = None
    rate: list[Rate] | None = None
    link_rate: list[LinkRate] | None = None
    latency: list[Time] | None = None
    samples: list[Samples] | None = None
    link_samples: list[Samples] | None = None
    law: list[LawValue] | None = None
    link_law: list[LawValue] | None = None
    address: Name | None = None
    labels: dict[Name, str] = Field(default_factory=dict)
    stalls: Annotated[list[StallsTable], Field(max_length=MOST_KINDS)] = Field(default_factory=list)

    @field_validator("stalls", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]

    @field_validator(*_LAW_KEYS, mode="before")
    @classmethod
    def _one_per_law(cls, value: Any, info: ValidationInfo) -> Any:
        is_list = isinstance(value, list)
        if is_list and str(info.field_name).endswith("samples"):
            if not value:
                raise ValueError("is empty. Give some samples, or leave the key out")
            is_list = any(isinstance(item, list | str | dict) for item in value)
        if not cls.serves_every_master:
            if is_list:
                raise ValueError("should be one value: a master computes only for itself")
            return [value]
        if not is_list:
            return [value]
        masters = (info.context or {})["masters"]
        if len(value) != masters:
            raise ValueError(
                f"is a list of {len(value)}, but the number of masters is {masters}. "
                "Give one value, or one per master"
            )
        return value

    @property
    def distinct_laws(self) -> int:
        """0 without a law, 1 if every master gets the same, and else the number of masters."""
        return max(len(getattr(self, key) or ()) for key in _LAW_KEYS)

    def _states(self, key: str) -> list[bool]:
        """For each distinct law, whether `key` gives it samples or a SciPy law."""
        values = getattr(self, key) or [None]
        return [bool(values[index % len(values)]) for index in range(self.distinct_laws)]

    @model_validator(mode="after")
    def _complete_law(self) -> Self:
        for law, samples in ("law", "samples"), ("link_law", "link_samples"):
            if any(map(and_, self._states(law), self._states(samples))):
                raise ValueError(f"has both {law} and {samples}. Give one of them")
        stated = self.distinct_laws and all(map(or_, self._states("law"), self._states("samples")))
        if (self.distinct_laws or self.serves_every_master) and not stated:
            for key in ("shift", "rate"):
                if getattr(self, key) is None:
                    raise ValueError(
                        f"has no {key}. Give both shift and rate, or samples, or a law"
                    )
        if self.stalls and not self.distinct_laws:
            raise ValueError("has stalls, but no share to stall. Give it shift and rate too")
        return self


class MasterTable(NodeTable):
    """One `[[masters]]` table."""

    serves_every_master = False

    rows: Side | None = None
    cols: Side | None = None
    dtype: Literal["float32", "float64", "complex64", "complex128"] | None = None
    matrix: FileName | None = None
    vector: FileName | None = None


class WorkerTable(NodeTable):
    """One `[[workers]]` table, which stands for `count` equal workers."""

    serves_every_master = True

    count: Annotated[int, Field(ge=1, le=MAX_WORKERS)] | None = None
    slowdown: SlowdownTable | None = None

    @property
    def names(self) -> list[str]:
        if self.count is None:
            return [self.name]
        return [f"{self.name}-{number}" for number in range(1, self.count + 1)]


class CostsTable(StrictTable):
    """The `[costs]` table."""

    task: Time = 0
    result: Time = 0
    decode: Time = 0
    parity: Time = 0
    pause: Time = 0
    block: Time = 0
    lag: Time = 0
    send: Time = 0


class SharedCoresTable(StrictTable):
    """One `[[shared_cores]]` table."""

    nodes: Annotated[list[Name], Field(min_length=1)]
    cores: Annotated[
        list[Rate],
        Field(min_length=1),
        BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
    ]


class ScenarioTable(StrictTable):
    """The top-level table of a scenario file."""

    format: int = FORMAT
    name: str | None = None
    unit: Unit
    profiled_mode: Mode | None = None
    masters: Annotated[list[MasterTable], Field(min_length=1, max_length=MAX_MASTERS)]
    workers: Annotated[list[WorkerTable], Field(min_length=1)]
    costs: CostsTable | None = None
    shared_cores: list[SharedCoresTable] = Field(default_factory=list)

    def expand(self, names: list[str]) -> list[str]:
        """`names`, with that of a table of `count` workers standing for them all."""
        counted = {worker.name: worker.names for worker in self.workers}
        return [each for name in names for each in counted.get(name, [name])]

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        workers = sum(worker.count or 1 for worker in self.workers)
        if workers > MAX_WORKERS:
            raise ValueError(f"has {workers:,} workers, and the limit is {MAX_WORKERS:,}")
        seen = set()
        for name in [m.name for m in self.masters] + [n for w in self.workers for n in w.names]:
            if name in seen:
                raise ValueError(
                    f"has a duplicate name, {name!r}. Every master and worker needs its own, "
                    "including the numbered ones that count makes"
                )
            seen.add(name)
        for name in self.expand([name for shared in self.shared_cores for name in shared.nodes]):
            if name not in seen:
                raise ValueError(
                    f"lists {name!r} in shared_cores, but has no such node or lists it twice. "
                    "Name each master and worker once at most"
                )
            seen.remove(name)
        return self

    @model_validator(mode="after")
    def _groups_agree(self) -> Self:
        groups: dict[str, StallsTable] = {}
        for node in [*self.masters, *self.workers]:
            for stalls in node.stalls:
                if stalls.group and groups.setdefault(stalls.group, stalls) != stalls:
                    raise ValueError(
                        f"gives {node.name!r} other stalls than the rest of group "
                        f"{stalls.group!r}. Nodes that stall together need the same values"
                    )
        return self


def oldest_format(scenario: Scenario) -> int:
    """The first format that can hold `scenario`, so that older releases open what they can."""
    if scenario.scipy_laws or any(len(parts_of(s)) > 1 for s in scenario.stalls.values()):
        return 4
    if scenario.profiled_mode or (scenario.costs and scenario.costs.send):
        return 3
    return 2 if scenario.keeps_time else 1


def with_mode_of_header(document: dict[str, Any], text: str) -> dict[str, Any]:
    """`document` with its `profiled_mode`, which before format 3 was only in an opening comment."""
    header = re.match(r"# Measured by `rayshard profile` for --mode (ship|resident)\.", text)
    return {"profiled_mode": header[1], **document} if header else document


def validate_scenario(document: dict[str, Any], source: str) -> ScenarioTable:
    """The checked tables of a scenario. Messages start with `source`."""
    check_format(document.get("format", FORMAT), FORMAT, source)
    masters = document.get("masters")
    context = {"masters": len(masters) if isinstance(masters, list) else 1}
    try:
        return ScenarioTable.model_validate(document, context=context)
    except ValidationError as error:
        raise InputError(f"{source}: {_explain(error.errors()[0], document)}.") from None


_MISSING = {
    "unit": 'Add unit = "s", "ms" or "us" as the first line',
    "masters": "Add a [[masters]] table",
    "workers": "Add a [[workers]] table",
}


def _explain(error: ErrorDetails, document: dict[str, Any]) -> str:
    location, owner = error["loc"], "the scenario"
    if len(location) > 1 and location[0] in ("masters", "workers"):
        kind, index = str(location[0]), int(location[1])
        node = document[kind][index]
        name = node.get("name") if isinstance(node, dict) else None
        owner = f"{kind[:-1]} {name!r}" if isinstance(name, str) else f"{kind[:-1]} {index + 1}"
        location = location[2:]
    # Blank parts are the tags of `Samples`.
    key = ".".join(part for part in location if isinstance(part, str) and part.strip())
    if error["type"] == "missing":
        return f"{owner} has no {key}. {_MISSING.get(key, 'Add it')}"
    subject = f"{key} of {owner}" if key else owner
    if error["type"] == "value_error":
        return f"{subject} {error['ctx']['error']}"
    if key in ("masters", "workers"):
        limit = MAX_MASTERS if key == "masters" else MAX_WORKERS
        return f"{owner} needs 1 to {limit:,} [[{key}]] tables, in double brackets"
    rule = error["msg"].partition(" ")[2]
    return f"{subject} {rule}, not {reprlib.repr(error['input'])}"

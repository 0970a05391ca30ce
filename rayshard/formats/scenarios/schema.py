"""The keys of a scenario file, and messages for the ways to get them wrong."""

import difflib
import math
import re
import reprlib
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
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
from rayshard.formats.versions import check_format

FORMAT = 1
MAX_MASTERS = 1_000
MAX_WORKERS = 10_000
MAX_SIDE = 10**9
# Wide enough for any real time in any unit, and narrow enough that products of them stay finite.
_EXTREME = 1e30

Unit = Literal["s", "ms", "us"]


def _moderate(value: float) -> float:
    if value not in (0, math.inf) and not 1 / _EXTREME <= value <= _EXTREME:
        raise ValueError(f"should lie between {1 / _EXTREME:g} and {_EXTREME:g}, not {value:g}")
    return value


def _printable(name: str) -> str:
    if not name.strip() or re.search(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", name) or len(name) > 200:
        raise ValueError(f"should be 1 to 200 printable characters, not {reprlib.repr(name)}")
    return name


Name = Annotated[str, AfterValidator(_printable)]
FileName = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]
Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]
Time = Annotated[float, Field(ge=0, allow_inf_nan=False), AfterValidator(_moderate)]
Rate = Annotated[float, Field(gt=0, allow_inf_nan=False), AfterValidator(_moderate)]
# JSON has no infinity, so "no link delay" may also be spelled as a string.
LinkRate = Annotated[
    float,
    Field(gt=0),
    AfterValidator(_moderate),
    BeforeValidator(lambda value: math.inf if value == "inf" else value),
]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise ValueError(f"should be a table, not {reprlib.repr(table)}")
        known = list(cls.model_fields)
        for key in table:
            if key not in known:
                nearest = difflib.get_close_matches(str(key).lower(), known, n=1, cutoff=0.5)
                hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
                raise ValueError(
                    f"has an unknown key {key!r}. {hint}The keys here are {', '.join(known)}"
                )
        return table


class SampleFile(_Table):
    file: FileName
    column: str | int | None = None
    unit: Literal["s", "ms", "us", "ns"] | None = None
    invert: bool = False


Samples = Annotated[
    Annotated[list[Time], Tag("")] | Annotated[SampleFile, Tag(" ")],
    Discriminator(lambda value: "" if isinstance(value, list) else " "),
    BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value),
]


class SlowdownTable(_Table):
    from_round: Annotated[int, Field(ge=0)]
    factor: Rate


class NodeTable(_Table):
    """Once validated, each key of the delay law holds a list with one entry per law."""

    serves_every_master: ClassVar[bool]

    name: Name
    shift: list[Time] | None = None
    rate: list[Rate] | None = None
    link_rate: list[LinkRate] | None = None
    latency: list[Time] | None = None
    samples: list[Samples] | None = None
    link_samples: list[Samples] | None = None
    address: Name | None = None
    labels: dict[Name, str] = {}

    @field_validator(
        "shift", "rate", "link_rate", "latency", "samples", "link_samples", mode="before"
    )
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
        masters = (info.context or {})["masters"]
        if not is_list:
            return [value] * masters
        if len(value) != masters:
            raise ValueError(
                f"is a list of {len(value)}, but the number of masters is {masters}. "
                "Give one value, or one per master"
            )
        return value

    @property
    def has_law(self) -> bool:
        keys = (self.shift, self.rate, self.link_rate, self.latency)
        return any((*keys, self.samples, self.link_samples))

    @model_validator(mode="after")
    def _complete_law(self) -> Self:
        sampled = self.samples and all(self.samples)
        if (self.has_law or self.serves_every_master) and not sampled:
            for key in ("shift", "rate"):
                if getattr(self, key) is None:
                    raise ValueError(f"has no {key}. Give both shift and rate, or samples")
        return self


class MasterTable(NodeTable):
    serves_every_master = False

    rows: Side | None = None
    cols: Side | None = None
    dtype: Literal["float32", "float64", "complex64", "complex128"] | None = None
    matrix: FileName | None = None
    vector: FileName | None = None


class WorkerTable(NodeTable):
    serves_every_master = True

    count: Annotated[int, Field(ge=1, le=MAX_WORKERS)] | None = None
    slowdown: SlowdownTable | None = None

    @property
    def names(self) -> list[str]:
        if self.count is None:
            return [self.name]
        return [f"{self.name}-{number}" for number in range(1, self.count + 1)]


class ScenarioTable(_Table):
    format: int = FORMAT
    name: str | None = None
    unit: Unit
    masters: Annotated[list[MasterTable], Field(min_length=1, max_length=MAX_MASTERS)]
    workers: Annotated[list[WorkerTable], Field(min_length=1)]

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
        return self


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
    if len(location) > 1 and isinstance(location[1], int):
        kind, index = str(location[0]), location[1]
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

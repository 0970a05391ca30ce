"""The kinds of value in a scenario file, and a table that knows its keys."""

import difflib
import math
import re
import reprlib
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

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


class StrictTable(BaseModel):
    """A table of a scenario file, which refuses unknown keys."""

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

"""What a column's name says about its content."""

import re

UNIT_WORDS = {
    word: unit
    for unit, words in {
        "s": "s sec secs second seconds",
        "ms": "ms msec millis millisecond milliseconds",
        "us": "us µs μs usec micros microsecond microseconds",
        "ns": "ns nsec nanos nanosecond nanoseconds",
    }.items()
    for word in words.split()
}
_DURATION = re.compile(
    r"delays?|latenc(y|ies)|lat|durations?|elapsed|rtts?|took|(run|wall|cpu)times?|timings?|wall"
)
_TIME = re.compile(r"times?|t|dt|real")
_VALUE = re.compile(r"values?|val|samples?|data|results?|measurements?")
_ID = re.compile(r"index|idx|id|key|uid|uuid")
_LABEL = re.compile(r"names?|labels?|samples?|date|day|year|timestamp|user|item|gene|subject|row")
_MOMENT = re.compile(
    r".*time ?stamp.*|ts|date ?(time)?|epoch|(start|end|submit)(ed)? ?(time)?|.* at"
)
_NO_AMOUNT = re.compile(r"time|unixts|year|day|type|kind|class|label|layer|relation")


def words_in(name: str) -> list[str]:
    """The words of latency_ms, "time (µs)" or durationMs, in small letters."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", name)
    return re.findall(r"(?:[^\W\d_]|')+", spaced.lower())


def unit_in_name(name: str) -> str | None:
    """The unit in a name such as latency_ms, "time (µs)", durationMs or compute_s_per_row."""
    # Among small letters, US is a country.
    words = words_in(name if name.isupper() else name.replace("US", " "))
    units = {UNIT_WORDS.get(word) for word in words} - {None}
    return units.pop() if len(units) == 1 else None


def names_a_duration(name: str) -> bool:
    return bool(unit_in_name(name)) or any(map(_DURATION.fullmatch, words_in(name)))


def names_a_time(name: str) -> bool:
    """Whether the column holds durations, or perhaps times of day."""
    return names_a_duration(name) or any(map(_TIME.fullmatch, words_in(name)))


def names_a_moment(name: str) -> bool:
    return bool(_MOMENT.fullmatch(" ".join(words_in(name))))


def names_no_amount(name: str) -> bool:
    """Whether the column says when something was, or of what kind."""
    return any(map(_NO_AMOUNT.fullmatch, words_in(name)[-1:]))


def names_values(name: str) -> bool:
    """Whether the name only says that these are the values."""
    return any(map(_VALUE.fullmatch, words_in(name)[-1:]))


def names_an_id(name: str) -> bool:
    return any(map(_ID.fullmatch, words_in(name)[-1:]))


def names_labels(name: str) -> bool:
    """Whether the column is likely to say which row is which."""
    return names_an_id(name) or bool(_LABEL.fullmatch(name.lower()))

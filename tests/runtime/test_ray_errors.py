import pytest
from ray import exceptions

from rayshard.runtime.ray_errors import cause, fate


class FutureError(exceptions.RayError):
    pass


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (exceptions.OutOfMemoryError("killed"), "dead"),
        (exceptions.ActorDiedError(), "dead"),
        (exceptions.ActorUnschedulableError("no node"), "dead"),
        (exceptions.NodeDiedError("gone"), "dead"),
        (FutureError(), "dead"),
        (exceptions.ActorUnavailableError("cut off", None), "unreachable"),
        (exceptions.GetTimeoutError(), "slow"),
        (exceptions.RayTaskError("f", "trace", KeyError()), "raised"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_every_error_has_a_fate_and_a_cause(error, expected):
    assert fate(error) == expected
    assert len(cause(error).splitlines()) == 1

"""What each of Ray's errors says about the actor that was called."""

from typing import Literal

from ray import exceptions

# slow: the call is still out. raised: our own code failed, and the actor lives.
# unreachable: it may come back as it was. dead: it will not, so start another.
Fate = Literal["slow", "raised", "unreachable", "dead"]

# By name, as not every Ray has them all.
_PASSING = (
    "ActorUnavailableError",
    "RpcError",
    "PendingCallsLimitExceeded",
    "ObjectStoreFullError",
    "OutOfDiskError",
    "TaskCancelledError",
)
_PASSING_ERRORS = tuple(getattr(exceptions, name) for name in _PASSING if hasattr(exceptions, name))


def fate(error: exceptions.RayError) -> Fate:
    """Whatever is not known to pass counts as death, since replacing an actor is always safe.

    That takes in the memory monitor's kills, a lost machine, owner or argument, a crashed or
    unschedulable process, a broken runtime environment, and errors that a later Ray may add.
    """
    if isinstance(error, exceptions.RayTaskError):
        # Ray wraps the loss of a call's argument, or of an object that the call fetched, this way.
        lost = isinstance(error.cause, exceptions.ObjectLostError)
        return "dead" if lost else "raised"
    if isinstance(error, exceptions.GetTimeoutError):
        return "slow"
    return "unreachable" if isinstance(error, _PASSING_ERRORS) else "dead"


def cause(error: BaseException) -> str:
    """The line of one of Ray's long errors that says what went wrong."""
    if isinstance(error, exceptions.OutOfMemoryError):
        return "Ray's memory monitor killed it, as its machine was nearly out of memory."
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return lines[-1] if lines else type(error).__name__

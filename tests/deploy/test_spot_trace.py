"""Reading a spot trace and shrinking it. Nothing here needs a test bed."""

from itertools import accumulate

import pytest
from testbed import spot
from testbed.spot import Event


def test_a_trace_reads_back(tmp_path):
    trace = spot.look_alike(seed=3, hours=2)
    lines = [f"{e.seconds * 1000:.0f},{'add' if e.joins else 'remove'},{e.machine}" for e in trace]
    (tmp_path / "trace.csv").write_text("\r\n".join(lines) + "\r\n\r\n")
    assert spot.read_trace(tmp_path / "trace.csv") == trace


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("9,add", "expected a line such as"),
        ("9,leave,a", "expected a line such as"),
        ("1,add,b", "times must rise"),
        ("nan,add,b", "times must rise"),
        ("9,add,a", "a is already there"),
        ("9,remove,b", "b is not there"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, message):
    (tmp_path / "trace.csv").write_text(f"5,add,a\n{line}\n")
    with pytest.raises(ValueError, match=f"line 2: {message}"):
        spot.read_trace(tmp_path / "trace.csv")


def test_shrinking_keeps_the_fleets_shape_and_who_goes():
    trace = [Event(100, True, name) for name in "abcdefgh"]
    trace += [Event(110, False, name) for name in "ab"]  # the oldest
    trace += [Event(120, False, name) for name in "hg"]  # the youngest
    trace += [Event(140, True, name) for name in "ijkl"]
    assert spot.shrink(trace, fewest=2, most=4, changes=4, seconds=4) == (
        4,
        [(1, False, "node1"), (2, False, "node4"), (4, True, "node5"), (4, True, "node6")],
    )
    with pytest.raises(ValueError, match="has 4 changes, not 5"):
        spot.shrink(trace, 2, 4, 5, 4)
    with pytest.raises(ValueError, match="never changes"):
        spot.shrink(trace[:8], 2, 4, 1, 4)


@pytest.mark.parametrize("seed", range(10))
def test_a_shrunk_trace_stays_in_bounds_and_loses_only_machines_that_are_there(seed):
    first, changes = spot.shrink(spot.look_alike(seed), fewest=3, most=6, changes=20, seconds=60)
    sizes = list(accumulate((1 if change.joins else -1 for change in changes), initial=first))
    assert (len(changes), min(sizes) >= 3, max(sizes) <= 6) == (20, True, True)
    times = [change.seconds for change in changes]
    assert times == sorted(times)
    assert times[-1] == pytest.approx(60)
    present = {f"node{number + 1}" for number in range(first)}
    for change in changes:
        assert (change.machine in present) != change.joins
        present ^= {change.machine}

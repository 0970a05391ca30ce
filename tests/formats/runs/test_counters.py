import numpy as np
import pytest

from rayshard.errors import InputError
from rayshard.formats.runs import counters as counter_files
from rayshard.formats.runs.counters import CounterLog, read_counters, write_counters
from rayshard.model.measured.counters import Counters

ONE = Counters("w1", "10.0.0.1", 7, (1.0, 1.5, 2.0), {"paused": (0.0, 0.25)})


@pytest.mark.parametrize("line_end", [b"\r\n\n", b"\r"])
def test_counters_come_back_as_written_but_for_a_torn_line(tmp_path, line_end):
    path = tmp_path / "counters.jsonl"
    assert read_counters(path) == ()
    write_counters(path, [ONE, ONE, ONE])
    path.write_bytes(path.read_bytes()[:-9].replace(b"\n", line_end))
    assert read_counters(path) == (ONE, ONE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format":1', '"format":2', "Upgrade rayshard"),
        ("0.0,0.25", "0.25", "line 2, holds no counters"),
        ("1.5", "9.5", "line 2, holds no counters"),
        ("0.25", "NaN", "line 2, holds no counters"),
        ('{"format":1}', "[]", "line 1, holds no counters"),
    ],
)
def test_a_file_that_makes_no_sense_is_refused(tmp_path, old, new, message):
    path = tmp_path / "counters.jsonl"
    write_counters(path, [ONE])
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_counters(path)


@pytest.mark.parametrize("gap_s", [0, 1])
def test_a_full_log_stays_bounded_and_joins_what_it_can(tmp_path, monkeypatch, gap_s):
    monkeypatch.setattr(counter_files, "MOST_BYTES", 8000)
    path, rng = tmp_path / "counters.jsonl", np.random.default_rng(0)
    log, totals = CounterLog(path), {"w1": 0, "w2": 0}
    for start in range(0, 200 * (3 + gap_s), 3 + gap_s):
        for node in totals:
            faults = tuple(rng.integers(9, size=30).tolist())
            totals[node] += sum(faults)
            times = tuple(np.linspace(start, start + 3, 31).round(4).tolist())
            log.add(Counters(node, "host", 7, times, {"faults": faults}))
            assert path.stat().st_size <= 8000
    for node, total in totals.items():
        own = [counters for counters in read_counters(path) if counters.node == node]
        assert max(counters.times[-1] for counters in own) == start + 3
        if not gap_s:
            assert own[0].times[0] == 0
            assert sum(sum(counters.counts["faults"]) for counters in own) == total


def test_a_fault_of_the_disk_warns_once(tmp_path):
    log = CounterLog(tmp_path / "gone" / "counters.jsonl")
    with pytest.warns(RuntimeWarning, match="no longer recorded") as caught:
        log.add(ONE)
        log.add(ONE)
    assert len(caught) == 1

"""Samples as timing tools write them, and the choice of their rows and column."""

import json
import sys

import pandas as pd
import pytest

from rayshard.errors import InputError
from rayshard.formats.samples.traces import read_trace
from rayshard.formats.tables.options import TableOptions

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame({"host": ["a", "b", "a"], "latency_ms": [1.5, 2.25, 9.0]})
REPLY = "64 bytes from 10.0.0.7: icmp_seq={} ttl=64 time={} ms\n"
PING = (
    "PING 10.0.0.7 (10.0.0.7) 56(84) bytes of data.\n" + REPLY.format(1, 0.5) + REPLY.format(2, 7)
)
PING_END = "\n--- 10.0.0.7 ping statistics ---\n{} packets transmitted, 2 received, time 1530ms\n"
WINDOWS = "Reply from 10.0.0.7: bytes=32 time{}ms TTL=55\r\n"


def hyperfine(*runs, exit_code=0):
    results = [
        {
            "command": f"sleep {n}",
            "mean": sum(times) / len(times),
            "times": times,
            "exit_codes": [exit_code] + [0] * (len(times) - 1),
            "parameters": {"n": str(n)},
        }
        for n, times in enumerate(runs)
    ]
    return json.dumps({"results": results}, indent=2)


@pytest.mark.parametrize(
    ("content", "delays", "unit"),
    [
        (hyperfine([0.5, 0.25, 2]), [0.5, 0.25, 2], "s"),
        ('{"n": 2, "latencies_ms": [12.5, 90], "cpus": [0, 1, 2]}', [12.5, 90], "ms"),
        ('{"run": {"unit": "us", "samples": [1, 2, 3]}}', [1, 2, 3], "us"),
        ('{"n": 2, "runs": [{"host": "a", "ms": 1.5}, {"host": "b", "ms": 4}]}', [1.5, 4], "ms"),
        ('{"t": 1.5, "cpus": [0, 1]}\n{"t": 4, "cpus": [0, 1]}\n', [1.5, 4], None),
        (FRAME.to_json(), [1.5, 2.25, 9], "ms"),
        (json.dumps(FRAME.to_dict("list")), [1.5, 2.25, 9], "ms"),
        (FRAME.set_axis([7, 3, 9]).to_parquet(), [1.5, 2.25, 9], "ms"),
        (PING, [0.5, 7], "ms"),
        (PING.replace(" ms", "\u00a0ms"), [0.5, 7], "ms"),
        (PING + REPLY.format(2, 8).replace("ms", "ms (DUP!)") + PING_END.format(2), [0.5, 7], "ms"),
        ("[1766308800.25] " + REPLY.format(1, 0.5), [0.5], "ms"),
        (WINDOWS.format("=12") + WINDOWS.format("=14"), [12, 14], "ms"),
        ("JobID|Elapsed|NCPUS\n7_1|00:02:11|4\n7_2|1-00:00:05|8\n", [131, 86405], "s"),
        ("timestamp,elapsed\n1766308800,0:00:01.250\n1766308807,0:00:04.5\n", [1.25, 4.5], "s"),
        ("elapsed\n0 days 00:00:01.250000\n1 day, 0:00:02\n", [1.25, 86402], "s"),
        ("0:01.50\n2:00.25\n", [1.5, 120.25], "s"),
        ("real\t0m1.250s\nreal\t1m0.5s\n", [1.25, 60.5], "s"),
        ("PT1.5S\nPT1H2M\n", [1.5, 3720], "s"),
        ("host,took\na,12ms\nb,13.5ms\n", [12, 13.5], "ms"),
        ("500ms\n1.5s\n", [0.5, 1.5], "s"),
        ("12.5,13.25,90.5\n", [12.5, 13.25, 90.5], None),
        ("delay_ms 12 13 90\n", [12, 13, 90], "ms"),
        ("time_s,latency\n0,1.5\n1,4\n2,3\n", [1.5, 4, 3], None),
        ("[0, 1.5, 2.5]", [0, 1.5, 2.5], None),
        ("time,latency\n10:00:01,1.5\n10:00:02,4\n", [1.5, 4], None),
        ("timestamp,pid,rtt\n1766308800,71,1.5\n1766308801,71,4\n", [1.5, 4], None),
    ],
)
def test_what_timing_tools_write(file, content, delays, unit):
    trace = read_trace(file(content))
    assert (trace.delays.tolist(), trace.unit) == (delays, unit)


def test_parquet_keeps_the_unit_of_its_durations(file):
    frame = pd.DataFrame(
        {
            "at": pd.date_range("2026-01-01", periods=2, tz="UTC"),
            "wait": pd.to_timedelta([1500, 61_000], unit="ms"),
        }
    )
    assert read_trace(file(frame.to_parquet())).seconds("ms").tolist() == [1.5, 61]


def test_parquet_names_its_extra(file, monkeypatch):
    path = file(FRAME.to_parquet())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"rayshard\[parquet\]"):
        read_trace(path)


@pytest.mark.parametrize(
    ("content", "options", "delays"),
    [
        (FRAME.to_csv(), {"where": [("host", "a")]}, [1.5, 9]),
        (FRAME.to_parquet(), {"where": [("host", "b")]}, [2.25]),
        (FRAME.to_json(), {"where": [("host", "b"), ("host", "a")]}, [1.5, 2.25, 9]),
        ("h,n,t\na,4.0,1\na,40,2\nb,4,3\n", {"where": [("n", "4"), ("1", "a")]}, [1]),
        ("ok,t\nno,timeout\nyes,2\n", {"where": [("ok", "yes")]}, [2]),
        (hyperfine([1, 2], [3, 5]), {"where": [("command", "sleep 1")]}, [3, 5]),
        (hyperfine([1, 2], [3, 5]), {"where": [("n", "0")]}, [1, 2]),
        (hyperfine([1, 2], [3, 5]), {"column": "mean"}, [1.5, 4]),
        ('{"a": [1, 2], "b": [3, 4, 5]}', {"column": "b"}, [3, 4, 5]),
        ("0\n1.5\n2.5\n", {"options": TableOptions(header=True), "column": 1}, [1.5, 2.5]),
        ("0\n1.5\n2.5\n", {"options": TableOptions(header=False)}, [0, 1.5, 2.5]),
        ("host,ncpus\na,4\nb,8\n", {"column": "ncpus"}, [4, 8]),
    ],
)
def test_options_choose_the_samples(file, content, options, delays):
    assert read_trace(file(content), **options).delays.tolist() == delays


@pytest.mark.parametrize(
    ("content", "message", "delays"),
    [
        ("host,memory\na,4\nb,8\n", "'memory' .4, 8. is taken for the delays", [4, 8]),
        ("job 7 took=1.5s\njob 9 took=2s\n", "column 2 .7, 9. is taken", [7, 9]),
        ("1766308800\n1766308807\n", "on a guess", [1766308800, 1766308807]),
        ("job,time\na,00:00:05\nb,00:00:09\n", "'time'.*on a guess", [5, 9]),
        ("elapsed,memory\n00:00:09,4\n00:00:05,8\n", "'elapsed'.*on a guess", [9, 5]),
        ("size,delay\n10m,1.5\n20m,4\n", "'delay'.*on a guess", [1.5, 4]),
        ("elapsed\n02:11\n01:00\n", "minutes and seconds", [131, 60]),
        (PING + PING_END.format(5), "3 of 5 requests got no reply", [0.5, 7]),
        (PING + REPLY.format(4, 2), "1 of 4 requests got no reply", [0.5, 7, 2]),
        ("Request timed out.\n" + WINDOWS.format("=12"), "1 of 2 requests", [12]),
        (hyperfine([1, 3], exit_code=1), "1 of 2 runs failed", [1, 3]),
    ],
)
def test_guesses_and_losses_are_reported(file, content, message, delays):
    with pytest.warns(UserWarning, match=message):
        assert read_trace(file(content)).delays.tolist() == delays


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("host,latency_ms\na,timeout\na,13.06\n", {}, "line 2, column 'latency_ms': 'timeout'"),
        ("host,latency_ms\nash,slow\nelm,13.06\n", {}, "line 2, column 'latency_ms': 'slow'"),
        ("node1,slow\nnode2,13.06\nnode3,7.5\n", {}, "line 1, column 2: 'slow'"),
        ("at,host,t\n10:00:01,a b,\n10:00:02,a b,13.25\n", {}, "line 2, column 't': '' is a miss"),
        ("host,ncpus\na,4\nb,8\n", {}, "cannot tell that any column holds the delays"),
        ("when,host\n1766308800,a\n1766308809,b\n", {}, "cannot tell that any column"),
        ("elapsed\nINVALID\n00:02:11\n00:02:12\n", {}, "line 2.*not a duration"),
        ("elapsed\n00:02:11\n00:02:61\n00:02:12\n", {}, "line 3.*not a duration"),
        ("00:02:11\n00:02:12\n", {"invert": True}, "durations, not throughputs"),
        ("00:02:11\n00:02:12\n", {"unit": "ms"}, "values are in s"),
        ("real 0m1.5s\nuser 0m1.0s\nsys 0m0.1s\n", {}, "--where 1=real"),
        ("12.5,,90.5,7\n", {}, "value 2.*missing value"),
        ('{"a": [1, 2], "b": [3, 4, 5]}', {}, "which list.*'a', 'b'"),
        ('{"t": [1, null, 3]}', {}, "entry 2, column 't': 'null' is a missing value"),
        ('{"a":' * 2000 + "1" + "}" * 2000, {}, "nested too deeply"),
        (WINDOWS.format("<1"), {}, "line 1: 'time<1ms' is only a bound"),
        (PING + REPLY.format(3, ""), {}, "line 4: this reply is damaged"),
        (FRAME.to_parquet()[:-20], {}, "cut short or damaged"),
        (FRAME.shift().to_parquet(), {}, "row 1, column 'latency_ms': '' is a missing value"),
        (FRAME.to_csv(), {"where": [("host", "c")]}, "no samples of host 'c'. It has 'a', 'b'"),
        (FRAME.to_csv(), {"where": [("hots", "a")]}, "Did you mean 'host'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else None,
)
def test_damaged_or_misleading_samples_are_refused(file, content, options, message):
    with pytest.raises(InputError, match=message):
        read_trace(file(content), **options)

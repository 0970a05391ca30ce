import pytest

from rayshard import cgroups

V1 = "5:cpu,cpuacct:/pod/box\n4:cpuset:/elsewhere\n0::/\n", "cgroup cgroup rw,cpu,cpuacct"
V2 = "0::/pod/box\n", "cgroup2 cgroup2 rw"


def v1(quota):
    return {"cpu.cfs_quota_us": quota, "cpu.cfs_period_us": 100_000}


def v2(quota):
    return {"cpu.max": f"{quota} 100000"}


@pytest.fixture(autouse=True)
def four_cores(tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 2, 4, 6}, raising=False)
    monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)


@pytest.mark.parametrize(
    ("version", "groups", "cores"),
    [
        pytest.param(V1, {"pod/box": v1(150_000)}, 1.5, id="v1"),
        pytest.param(V2, {"pod/box": v2(50_000)}, 0.5, id="v2"),
        pytest.param(V1, {"pod/box": v1(-1)}, 4, id="v1 unlimited"),
        pytest.param(V2, {"pod/box": v2("max")}, 4, id="v2 unlimited"),
        pytest.param(V2, {"pod/box": v2(300_000), "pod": v2(200_000)}, 2, id="tighter parent"),
        pytest.param(V2, {"pod/box": v2(800_000)}, 4, id="tighter affinity"),
    ],
)
def test_the_tightest_of_affinity_and_quotas_counts(tmp_path, version, groups, cores):
    membership, kind = version
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "mountinfo").write_text(f"2 1 0:3 / {tmp_path}/fs rw shared:9 - {kind}\n")
    for group, files in groups.items():
        (tmp_path / "fs" / group).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (tmp_path / "fs" / group / name).write_text(f"{content}\n")
    assert cgroups.usable_cores() == cores


def test_without_cgroups_the_affinity_counts():
    assert cgroups.usable_cores() == 4

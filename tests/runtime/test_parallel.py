import pytest

from pipeline.runtime import parallel
from pipeline.runtime.parallel import available_cores, cpu_quotas

V1 = {"cpu/cpu.cfs_quota_us": "250000\n", "cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/\n", {"cpu.max": "150000 100000\n"}, [1.5]),
        ("0::/\n", {"cpu.max": "max 100000\n"}, []),
        ("0::/pod/box\n", {"pod/box/cpu.max": "max 100000\n", "pod/cpu.max": "50000 100000\n"}, [0.5]),
        ("0::/mine\n", {"other/cpu.max": "50000 100000\n"}, []),
        ("5:cpuset:/\n4:cpu,cpuacct:/docker/the-hosts-name\n", V1, [2.5]),
        ("4:cpu:/\n", {**V1, "cpu/cpu.cfs_quota_us": "-1\n"}, []),
        ("nonsense\n", {"cpu.max": ""}, []),
    ],
)
def test_quotas_are_read_from_both_versions_of_control_groups(tmp_path, groups, files, expected):
    contents = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(cpu_quotas(tmp_path)) == expected


def test_a_system_without_control_groups_has_no_quota(tmp_path):
    assert list(cpu_quotas(tmp_path)) == []


@pytest.mark.parametrize(("quotas", "expected"), [([], 8), ([0.1], 1), ([6.0, 2.5], 3), ([64.0], 8)])
def test_the_tightest_quota_bounds_the_cores(monkeypatch, quotas, expected):
    monkeypatch.setattr(parallel.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(parallel, "cpu_quotas", lambda: quotas)
    assert available_cores() == expected

import os

import psutil
import pytest

import femspde as fs
from femspde import _resources

V1 = "sys/fs/cgroup/memory"
V2 = "sys/fs/cgroup"
LAYOUTS = {
    "version 2": {
        "proc/self/cgroup": "0::/",
        f"{V2}/memory.max": "9000",
        f"{V2}/memory.current": "4000",
    },
    "version 2, tighter above, with cached files": {
        "proc/self/cgroup": "0::/job/step",
        f"{V2}/job/step/memory.max": "max",
        f"{V2}/job/memory.max": "9000",
        f"{V2}/job/memory.current": "8000",
        f"{V2}/job/memory.stat": "anon 4000\nactive_file 1000\ninactive_file 3000",
        f"{V2}/memory.max": "20000",
    },
    "version 1, nested": {
        "proc/self/cgroup": "5:pids:/other\n4:memory:/job/step\n0::/",
        f"{V1}/other/memory.limit_in_bytes": "1",
        f"{V1}/job/step/memory.limit_in_bytes": "9223372036854771712",
        f"{V1}/job/memory.limit_in_bytes": "6000",
        f"{V1}/job/memory.usage_in_bytes": "3000",
        f"{V1}/job/memory.stat": "inactive_file 1\ntotal_inactive_file 2000",
    },
    "version 1, a container's own group mounted elsewhere": {
        "proc/self/cgroup": "4:cpu,memory:/docker/abc/inner",
        "proc/self/mountinfo": "36 32 0:33 /docker/abc /cg rw - cgroup cgroup rw,cpu,memory",
        "cg/memory.limit_in_bytes": "7000",
        "cg/inner/memory.limit_in_bytes": "5000",
    },
}


@pytest.fixture
def kernel_files(tmp_path, monkeypatch):
    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(_resources, "_ROOT", tmp_path)
    _resources._least_quota.cache_clear()
    yield write
    _resources._least_quota.cache_clear()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_memory_limit_binds(layout, kernel_files, fine):
    kernel_files(LAYOUTS[layout])
    assert _resources.available_memory() == 5000
    with pytest.raises(fs.NumericalError, match="5e-06 GB is available"):
        fs.Matern(fine, range=0.3, sigma=1).variance()


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({f"{V2}/a/cpu.max": "max 100000", f"{V2}/cpu.max": "250000 100000"}, 3),
        ({f"{V2}/cpu/a/cpu.cfs_quota_us": "50", f"{V2}/cpu/a/cpu.cfs_period_us": "100"}, 1),
        ({f"{V2}/cpu/a/cpu.cfs_quota_us": "-1", f"{V2}/cpu/a/cpu.cfs_period_us": "100"}, 64),
    ],
)
def test_a_cpu_quota_bounds_the_cores(files, cores, kernel_files, monkeypatch):
    kernel_files({"proc/self/cgroup": "1:cpu,cpuacct:/a\n0::/a", **files})
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert _resources.usable_cores() == cores


def test_a_system_without_linuxs_calls_and_files(kernel_files, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    assert _resources.usable_cores() == os.cpu_count()
    assert _resources.available_memory() == pytest.approx(psutil.virtual_memory().available, 0.5)

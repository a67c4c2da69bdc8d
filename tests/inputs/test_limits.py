import psutil
import pytest

from osmhedge.inputs import limits

UNLIMITED = "9223372036854771712"


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        (
            "0::/slurm/job_7/step_0\n",
            {
                "slurm/memory.max": "9000",
                "slurm/job_7/memory.max": "4000",
                "slurm/job_7/step_0/memory.max": "max",
            },
            4000,
        ),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/\n",
            {"memory/memory.limit_in_bytes": UNLIMITED, "memory/slurm/job_7/memory.limit_in_bytes": "3000\n"},
            3000,
        ),
        ("4:memory:/docker/seen-from-the-host\n", {"memory/memory.limit_in_bytes": "2000"}, 2000),
        ("0::/slurm/job_7\n", {"slurm/job_8/memory.max": "1000"}, None),
        (None, {}, None),
    ],
    ids=["slurm, version 2", "slurm, version 1", "container", "another job's", "not linux"],
)
def test_the_memory_is_the_least_limit_over_this_process(own, files, expected, tmp_path, monkeypatch):
    for name, text in {**files, **({"own": own} if own else {})}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    assert limits.machine_memory() == (expected or psutil.virtual_memory().total)

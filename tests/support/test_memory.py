import pytest

import jaxmp
from jaxmp.support import memory
from tests.helpers import KEY, normal

JOB = "system.slice/slurmstepd.scope/job_7"
LAYOUTS = {
    "version 2": (
        f"0::/{JOB}/step_0/user/task_0",
        {f"{JOB}/memory.max": 2**20, f"{JOB}/step_0/user/task_0/memory.max": "max"},
    ),
    "version 1": (
        "5:cpu,cpuacct:/\n4:memory:/slurm/uid_0/job_7/step_0\n0::/",
        {
            "memory/slurm/uid_0/job_7/memory.limit_in_bytes": 2**20,
            "memory/memory.limit_in_bytes": 2**63 - 4096,
        },
    ),
    "container": ("0::/not/mounted/here", {"memory.max": 2**20}),
}


@pytest.mark.parametrize("membership, files", LAYOUTS.values(), ids=LAYOUTS)
def test_the_guard_reads_the_jobs_own_limit(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert memory.host_limit() == 2**20
    with pytest.raises(ValueError, match="raise thin"):
        jaxmp.sample(KEY, jaxmp.random_walk(normal, num_proposals=2), 0, num_steps=10**6)

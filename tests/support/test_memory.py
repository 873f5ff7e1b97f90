"""Work that cannot fit is refused before it starts, by an error that names the limit."""

import subprocess
import sys

import dense
import numpy as np
import pytest
import scipy.sparse
import torch

import torch_saa as saa
from torch_saa._support import limits
from torch_saa._support.memory import available_memory, require_memory

GIB, CPU = 2**30, torch.device("cpu")
CELLS = scipy.sparse.eye_array(900, format="csr")
CONTROL_GROUPS = {
    "0::/jobs/7/step": ("", "memory.max", "memory.current", "inactive_file", "max"),
    "4:cpu,memory:/jobs/7/step": (
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
        2**63 - 4096,
    ),
}


@pytest.mark.skipif(sys.platform == "win32", reason="has no control groups")
@pytest.mark.parametrize("line", CONTROL_GROUPS)
def test_the_limit_and_the_usage_of_an_enclosing_container_count(line, tmp_path, monkeypatch):
    controller, limit, usage, cached, unlimited = CONTROL_GROUPS[line]
    job = tmp_path / controller / "jobs" / "7"
    (job / "step").mkdir(parents=True)
    (tmp_path / "cgroup").write_text(f"1:pids:/\n{line}\n")
    (job / "step" / limit).write_text(f"{unlimited}\n")
    (job / limit).write_text(f"{GIB}\n")
    (job / usage).write_text(f"{GIB}\n")
    (job / "memory.stat").write_text(f"anon 5\n{cached} {GIB // 4}\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_CONTROL_GROUPS", tmp_path)
    require_memory(GIB / 5, "This", "Do less", CPU)
    with pytest.raises(ValueError, match=r"container's free memory of 0\.25 GiB"):
        require_memory(GIB / 3, "This", "Do less", CPU)
    # A choice must not depend on what the process happens to hold.
    assert available_memory(CPU) == GIB / 2


UNDER_A_LIMIT = """
import resource, numpy as np, pytest, torch_saa as saa
model = saa.InverseModel(np.eye(9), np.arange(9.0), saa.MaternPrior(saa.Grid(9)))
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30, 3 * 2**30))
with pytest.raises(ValueError, match="ulimit -d"):
    saa.design_survey(model, np.ones((600_000, 9)), 2)
"""


@pytest.mark.skipif(sys.platform != "linux" or torch.version.cuda, reason="limits the data segment")
def test_a_limit_on_the_data_segment_counts():
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


LARGE_RESULTS = {
    "predictive": lambda model: model.predictive(CELLS),
    "trainable": lambda model: model.predictive(dense.identity(900).requires_grad_()),
    "design": lambda model: saa.design_survey(model, CELLS[np.arange(9000) % 900], 2),
}


@pytest.mark.parametrize("result", LARGE_RESULTS)
def test_a_large_result_is_held_to_the_memory_limit(result):
    prior = saa.MaternPrior(saa.Grid((30, 30)), variance=1, lengthscale=0.2)
    model = saa.InverseModel(CELLS[::30], dense.normal(0, 30), prior, noise=0.1, memory_limit=5e6)
    with pytest.raises(ValueError, match="over the memory limit"):
        LARGE_RESULTS[result](model)
    assert model.predictive(CELLS[:3]).variance.shape == (3,)


def test_lanczos_vectors_that_cannot_fit_are_refused_after_an_overrun():
    problem = saa.problems.ct(24, 40)
    prior = saa.MaternPrior(problem.grid, 0.5, variance=1, lengthscale=0.3)
    model = saa.InverseModel(problem.operator, problem.data, prior, noise=1e-7, memory_limit=7e5)
    objective = saa.SAAMarginalLogLikelihood(model.likelihood, model, num_probes=2)
    with pytest.raises(ValueError, match=r"for its \d+ steps.*memory_limit"):
        objective.estimate()

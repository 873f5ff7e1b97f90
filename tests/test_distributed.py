"""Two gloo ranks on loopback."""

import os
import socket
import subprocess
import sys

import distributed_worker
import pytest
import torch
from dense import assert_close

from torch_saa._support import process_group

pytestmark = pytest.mark.skipif(not torch.distributed.is_available(), reason="needs gloo")


@pytest.fixture
def port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        return str(unused.getsockname()[1])


@pytest.mark.thorough
def test_two_ranks_share_the_work_and_agree_despite_their_rounding(tmp_path, port):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    subprocess.run(
        [*torchrun, *address, distributed_worker.__file__, tmp_path], check=True, timeout=200
    )
    alone = distributed_worker.solve(distributed=False)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert first["values"] == second["values"] == pytest.approx(alone["values"], rel=1e-4)
    assert first["theta"] == pytest.approx(second["theta"], rel=1e-6)
    assert_close(second["mean"], alone["mean"], 1e-4)
    assert_close(second["draw"], first["draw"], 1e-5)
    assert max(first["calls"], second["calls"]) < 0.65 * alone["calls"]
    assert second["change of own data"] == 0
    assert_close(*second["data parallel"], 1e-9)
    causes = "different problems", "rows of another rank", "outlier weights"
    assert all(x in y for x, y in zip(causes, second["refusals"], strict=True))
    whole = distributed_worker.in_shards(None)
    for rank in (first, second):
        assert "[4, 5]" in rank["unequal widths"]
        for results in rank["shards"]:
            for found, expected in zip(results, whole, strict=True):
                assert_close(found, expected, 1e-5)


def test_host_tensors_go_through_the_gpu_under_nccl(monkeypatch):
    monkeypatch.setattr("torch.distributed.get_backend_config", lambda: "cuda:nccl")
    monkeypatch.setattr("torch.cuda.current_device", lambda: 3)
    assert process_group._carrier(torch.device("cpu")) == torch.device("cuda:3")


@pytest.mark.thorough
def test_rank_that_dies_ends_the_run_with_an_error(tmp_path, port):
    # Without torchrun, which would stop the survivor before it could notice.
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "WORLD_SIZE": "2"}
    command = [sys.executable, distributed_worker.__file__, tmp_path, "die"]
    ranks = [
        subprocess.Popen(command, env=os.environ | group | {"RANK": rank}, stderr=subprocess.PIPE)
        for rank in "01"
    ]
    try:
        message = ranks[0].communicate(timeout=200)[1].decode()
    finally:
        for process in ranks:
            process.kill()
            process.communicate()
    assert ranks[0].returncode == 1
    assert "RuntimeError" in message and "torch/distributed" in message

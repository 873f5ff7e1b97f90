"""Two gloo ranks on loopback."""

import os
import socket
import subprocess
import sys

import distributed_worker
import pytest
import torch
from dense import assert_close

pytestmark = pytest.mark.skipif(not torch.distributed.is_available(), reason="needs gloo")


@pytest.fixture
def port():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        return str(unused.getsockname()[1])


def test_two_ranks_share_the_work_and_agree_with_one(tmp_path, port):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    subprocess.run(
        [*torchrun, *address, distributed_worker.__file__, tmp_path], check=True, timeout=200
    )
    alone = distributed_worker.solve(distributed=False)
    for rank in range(2):
        shared = torch.load(tmp_path / f"{rank}.pt")
        assert shared["values"] == pytest.approx(alone["values"], rel=1e-5)
        assert_close(shared["mean"], alone["mean"], 1e-5)
        assert shared["calls"] < 0.65 * alone["calls"]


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
    assert "RuntimeError" in message and "all_reduce" in message

import socket
import sys

import pytest
import torch

from tests import zoo
from tests.processes import python
from torch_rs import distributed


def test_two_gloo_ranks(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    printed = python("-m", "torch.distributed.run", *launch.split(), "-m", "tests.ranks")
    assert printed.count("passed") == 2


def test_one_process_does_all_the_work():
    theta = torch.tensor(0.5)
    draws = distributed.sample(zoo.truncated(theta), 20_000, seed=1)
    zoo.assert_law("truncated", theta, draws)
    assert not torch.equal(draws, distributed.sample(zoo.truncated(theta), 20_000, seed=2))


def test_ranks_without_a_process_group_are_refused(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(RuntimeError, match="init_process_group"):
        distributed.sample(zoo.truncated(torch.tensor(0.0)), 10, seed=0)

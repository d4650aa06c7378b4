"""Real child processes, forked from a server that has done the slow imports once."""

import multiprocessing
import os
import socket

import torch

from lambertloss.trainer.world import join_world

CONTEXT = multiprocessing.get_context("forkserver")
OURS = ["lambertloss.cli.commands", "lambertloss.tools.toy", "lambertloss.fusing.hf_trainer"]
CONTEXT.set_forkserver_preload([*OURS, "torch._dynamo", "torch._inductor.compile_fx", "networkx", "peft", "pytest"])


def _child(environment, function, arguments):
    os.environ.update(environment)
    torch.set_num_threads(1)
    with join_world(timeout_minutes=2) as world:
        function(world, *arguments)


def start(function, *arguments, ranks=1):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "WORLD_SIZE": str(ranks),
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "CUDA_VISIBLE_DEVICES": "",
    }
    environments = [shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)} for rank in range(ranks)]
    children = [CONTEXT.Process(target=_child, args=(environment, function, arguments)) for environment in environments]
    for child in children:
        child.start()
    return children


def exit_codes(children, seconds=240):
    """None for a child that hung."""
    codes = []
    for child in children:
        child.join(seconds)
        codes.append(child.exitcode)
        child.kill()
    return codes


def run(function, *arguments, ranks=1):
    assert exit_codes(start(function, *arguments, ranks=ranks)) == [0] * ranks

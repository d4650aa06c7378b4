"""The calls that only a GPU gets, against a stand-in that keeps the rules in vLLM's source."""

import sys
from types import SimpleNamespace

import pytest
import torch

from lambertloss.errors import UserError
from lambertloss.sampling import VllmSampler, vllm_setup
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.world import World, join_world


def test_runs_share_one_engine_which_is_woken_before_it_shuts_down(monkeypatch):
    events, threads = [], torch.get_num_threads()

    def engine(**options):
        assert "built" not in events, "CuMem allocator can only be used for one instance per process."
        events.append("built")
        torch.set_num_threads(threads + 1)
        core = SimpleNamespace(shutdown=lambda: events.append("shutdown"))
        calls = {"sleep": lambda level: events.append(level), "wake_up": events.append}
        return SimpleNamespace(llm_engine=SimpleNamespace(engine_core=core), **calls)

    monkeypatch.setitem(sys.modules, "vllm", SimpleNamespace(LLM=engine))
    monkeypatch.setattr(vllm_setup, "require_vllm", lambda: None)
    monkeypatch.setattr("os.environ", {})
    with join_world() as alone:
        world = World(0, 1, torch.device("cuda"), alone.at_exit)
        shared = {"world": world, "model": SimpleNamespace(config=None), "dtype": torch.bfloat16, "stop_ids": []}
        for seed in range(2):
            VllmSampler(SimpleNamespace(recipe=Recipe(seed=seed), adapter_config=None, **shared)).close()
        with pytest.raises(UserError, match=r"another max_num_seqs.*run the command again"):
            VllmSampler(SimpleNamespace(recipe=Recipe(sampler_batch=3), adapter_config=None, **shared))
    assert events == ["built", 2, ["weights", "kv_cache"], "shutdown"] and torch.get_num_threads() == threads

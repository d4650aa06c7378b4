import inspect
import json
import os

import numpy as np
import pytest
import torch
import torch.distributed as dist
from manual import ROOT
from oracle import random_head, relative_error, truth

import lambertloss as ll

# The settings of the documented recipe, before verl is first imported.
for line in (ROOT / "docs/integrations.md").read_text().split("# verl\n")[1].split("```")[1].splitlines():
    if line.startswith("export "):
        os.environ.update([line.split()[1].split("=")])


def test_verl_finds_the_estimators_and_the_loss():
    from verl import DataProto
    from verl.trainer.ppo.core_algos import get_policy_loss_fn
    from verl.trainer.ppo.ray_trainer import compute_advantage
    from verl.workers.config import ActorConfig

    mask, rewards = torch.arange(3) < torch.tensor([[3], [1], [2], [3], [2]]), torch.tensor([1.0, 0.5, 0.0, 0.0, 0.0])
    tensors = {"token_level_rewards": torch.nn.functional.pad(rewards[:, None], (0, 2)), "response_mask": mask.long()}
    data = DataProto.from_dict(tensors, non_tensors={"uid": np.array(list("ababa"), dtype=object)})
    for name, function in (("oapl", ll.oapl_advantage), ("lambert", ll.lambert_advantage)):
        advantages = compute_advantage(data, adv_estimator=name).batch["advantages"]
        expected = function(rewards, beta=0.01, group_ids=torch.tensor([0, 1, 0, 1, 0]))
        torch.testing.assert_close(advantages, expected[:, None] * mask)

    config = ActorConfig(strategy="fsdp2", rollout_n=1, ppo_micro_batch_size_per_gpu=1)
    config.global_batch_info.update(dp_size=2, batch_num_tokens=40, global_batch_size=20, loss_scale_factor=None)
    new, old = torch.randn(2, 5, 3)
    arguments = {
        "old_log_prob": old,
        "log_prob": new,
        "advantages": advantages,
        "response_mask": mask,
        "config": config,
    }
    loss, _ = get_policy_loss_fn("lambert")(**arguments, loss_agg_mode="token-mean", rollout_is_weights=None)
    torch.testing.assert_close(loss, (0.01 * ((new - old) * mask).sum(1) - expected).square().sum() * 2 / 20)
    with pytest.raises(ValueError, match=r"no importance weights.*rollout_is=null"):
        get_policy_loss_fn("lambert")(**arguments, rollout_is_weights=torch.ones(5, 3))


def test_the_fused_function_stands_in_for_verls():
    from verl.utils.experimental.torch_functional import FusedLinearForPPO
    from verl.utils.kernel.linear_cross_entropy import LinearCrossEntropy, linear_cross_entropy

    assert linear_cross_entropy.__module__ == "lambertloss.integrations.verl"
    assert ["ctx", *inspect.signature(linear_cross_entropy).parameters] == list(
        inspect.signature(LinearCrossEntropy.forward).parameters
    )
    hidden, weight, labels = random_head((2, 5), 16, 70)
    expected = [values.flatten() for values in FusedLinearForPPO()(hidden, weight, labels, 0.7)]
    torch.testing.assert_close(list(linear_cross_entropy(hidden, weight, labels, 0.7, "none")), expected)
    torch.testing.assert_close(linear_cross_entropy(hidden, weight, labels, 0.7, "mean")[0], expected[0].mean())


def test_the_environment_chooses_the_logits(monkeypatch):
    from verl.utils.kernel.linear_cross_entropy import linear_cross_entropy

    monkeypatch.setenv("LAMBERTLOSS_LOGITS", "screened")
    monkeypatch.setenv("LAMBERTLOSS_HOLD_MIB", "8")
    before = ll.logits_counts()["screened"]
    linear_cross_entropy(*random_head((2, 5), 16, 70))
    assert ll.logits_counts()["screened"] == before + 1


def on_two_ranks(rank, file):
    from torch.distributed.fsdp import fully_shard
    from verl.utils.kernel.linear_cross_entropy import linear_cross_entropy

    dist.init_process_group("gloo", init_method=f"file://{file}", rank=rank, world_size=2)
    torch.manual_seed(0)
    hidden, weight, labels = random_head((2, 5), 16, 71)
    expected = truth(hidden, weight, labels, (torch.ones(2, 5), torch.zeros(2, 5)))[1]

    # Megatron: rows of the head are split, and the backward of the sequence-parallel gather sums dH.
    gathered = hidden.clone().requires_grad_()
    linear_cross_entropy(gathered, weight.chunk(2)[rank], labels, 1.0, "sum", dist.group.WORLD)[0].backward()
    dist.all_reduce(gathered.grad)
    assert relative_error(gathered.grad, expected[0]) < 1e-5

    # FSDP2: each rank has its own tokens, and the head is a unit that is never called.
    head = torch.nn.Linear(16, 71, bias=False)
    head.weight.data.copy_(weight)
    linear_cross_entropy(hidden[rank], fully_shard(head).weight, labels[rank], 1.0, "sum")[0].backward()
    assert head.weight.grad.placements == head.weight.placements
    assert relative_error(head.weight.grad.full_tensor(), expected[1] / 2) < 1e-5
    dist.destroy_process_group()


def test_sharded_heads_get_verls_gradients(tmp_path):
    torch.multiprocessing.spawn(on_two_ranks, (tmp_path / "store",), nprocs=2)


@pytest.mark.parametrize(
    ("function", "source", "right", "wrong"),
    [
        ("verl.utils.reward_score:default_compute_score", "openai/gsm8k", "#### 72", "#### 7"),
        ("verl.utils.reward_score.gsm8k:compute_score", "", "#### 72", "#### 7"),
        ("verl.utils.reward_score.math_dapo:compute_score", "", "Answer: 72", "Answer: 7"),  # it returns a dict
    ],
)
def test_rewards_that_verl_ships_read_verls_rows(tmp_path, function, source, right, wrong):
    from lambertloss.problems.loading import read_source
    from lambertloss.rewards.grader import Grader

    row = {"data_source": source, "prompt": [{"role": "user", "content": "8 * 9?"}], "extra_info": {"index": 0}}
    (tmp_path / "rows.jsonl").write_text(json.dumps(row | {"reward_model": {"style": "rule", "ground_truth": "72"}}))
    grader = Grader(f"verl:{function}")
    grades = grader([right, wrong], read_source(str(tmp_path / "rows.jsonl"), needs=grader.needs) * 2)
    assert grades[0].reward == 1 and grades[1].reward <= 0

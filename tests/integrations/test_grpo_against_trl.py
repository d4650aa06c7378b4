"""Our GRPO and TRL's, on one batch."""

import copy

import pytest
import torch
from datasets import Dataset
from oracle import relative_error
from tiny_models import logprobs_of
from torch.nn.utils.rnn import pad_sequence
from trainers import make_trainer
from transformers import AutoModelForCausalLM
from trl import GRPOConfig, GRPOTrainer

import lambertloss as ll
from lambertloss.trainer.step import accumulate_gradients


def padded(rows, **options):
    return pad_sequence([torch.as_tensor(row) for row in rows], batch_first=True, **options)


def batch_of(groups, start):
    prompts = [group.prompt for group in groups for _ in group.completions]
    completions = [completion for group in groups for completion in group.completions]
    return {
        "prompt_ids": padded(prompts, padding_side="left"),
        "prompt_mask": padded([[1] * len(row) for row in prompts], padding_side="left"),
        "completion_ids": padded(completions),
        "completion_mask": padded([[1] * len(row) for row in completions]),
        "advantages": ll.grpo_advantage(torch.tensor([group.rewards for group in groups])).flatten(),
        "old_per_token_logps": padded([row for group in groups for row in group.old_logprobs]),
        "ref_per_token_logps": padded(map(logprobs_of, [start] * len(prompts), prompts, completions)).detach(),
        "num_items_in_batch": torch.tensor(sum(map(len, completions))),
    }


def stock_trainer(model, tokenizer, folder, **options):
    quiet = {"report_to": [], "use_cpu": True, "bf16": False, "gradient_checkpointing": False}
    config = GRPOConfig(str(folder), num_generations=4, per_device_train_batch_size=12, **quiet, **options)
    data = Dataset.from_dict({"prompt": ["1 ="] * 3})
    trainer = GRPOTrainer(model, lambda **_: [], config, train_dataset=data, processing_class=tokenizer)
    trainer.current_gradient_accumulation_steps = 1
    trainer.model.train()
    return trainer


@pytest.mark.parametrize(("token_mean", "kl_weight"), [(False, 0.0), (False, 0.3), (True, 0.3)])
def test_the_recipes_loss_and_gradient(tiny_task, tmp_path, token_mean, kl_weight):
    settings = {"clip": 0.05, "clip_high": 0.1, "token_mean": token_mean, "kl_weight": kl_weight}
    ours = make_trainer(tiny_task, objective="grpo", learning_rate=3e-3, micro_batch_tokens=30, **settings)
    for _ in range(5):
        ours.step()
    groups = ours.progress.queue  # drawn after step 3
    start, model = (AutoModelForCausalLM.from_pretrained(tiny_task["model"]) for _ in range(2))
    model.load_state_dict(copy.deepcopy(ours.policy.model.state_dict()))
    options = {"epsilon": 0.05, "epsilon_high": 0.1, "beta": kl_weight, "loss_type": "dapo" if token_mean else "grpo"}
    theirs, batch = stock_trainer(model, ours.policy.tokenizer, tmp_path, **options), batch_of(groups, start)
    expected = theirs.compute_loss(model, batch)
    expected.backward()
    logged = theirs._metrics["train"]
    assert min(logged["clip_ratio/low_mean"] + logged["clip_ratio/high_mean"]) > 0.01

    accumulate_gradients(ours.policy, groups, ours.actor.watch)
    for own, other in zip(ours.policy.model.parameters(), model.parameters(), strict=True):
        assert relative_error(own.grad, other.grad) < 1e-4
    metrics = ours.step()
    assert metrics["loss"] == pytest.approx(expected.item(), abs=1e-5)
    if kl_weight:
        assert metrics["kl"] == pytest.approx(logged["kl"][0], rel=1e-4)
        return
    logprobs = theirs._get_per_token_logps_and_entropies(
        model,
        torch.cat([batch["prompt_ids"], batch["completion_ids"]], 1),
        torch.cat([batch["prompt_mask"], batch["completion_mask"]], 1),
        batch["completion_ids"].shape[1],
    )[0]
    theirs.loss_type = "dapo"
    loss = ll.grpo_loss(
        *(logprobs, batch["old_per_token_logps"], batch["advantages"]),
        **{"clip": 0.05, "clip_high": 0.1, "mask": batch["completion_mask"], "reduction": "token_mean"},
    )
    assert loss.item() == pytest.approx(theirs.compute_loss(model, batch).item(), abs=1e-6)


@pytest.mark.parametrize("objective", ["lambert", "grpo"])
@pytest.mark.parametrize("lora_rank", [0, 4])
@pytest.mark.slow
def test_the_penalty_holds_any_objective_near_its_start(tiny_task, objective, lora_rank):
    last = []
    for kl_weight in (1e-9, 10.0):
        trainer = make_trainer(tiny_task, objective=objective, lora_rank=lora_rank, kl_weight=kl_weight, lag=0)
        distances = [trainer.step()["kl"] for _ in range(8)]
        assert distances[0] < 1e-9
        last.append(distances[-1])
    assert 0 < last[1] < last[0] / 2

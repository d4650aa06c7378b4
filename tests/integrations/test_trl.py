import copy

import pytest
import torch
from datasets import Dataset
from manual import recipe
from peft import PromptTuningConfig, get_peft_model
from tiny_models import own_logprobs, tiny
from trl import GRPOConfig, GRPOTrainer, SFTConfig, SFTTrainer

import lambertloss as ll
from lambertloss.integrations.hf import fuse_head
from lambertloss.integrations.trl import LambertConfig, LambertTrainer, use_fused_kernels
from lambertloss.tools.toy import tiny_model

DATASET = Dataset.from_dict({"prompt": ["1 2 =", "3 =", "4 5 6 =", "7 ="] * 4})


def odd_digits(completions, **_):
    return [sum(character in "13579" for character in text) / 4 for text in completions]


@pytest.fixture
def settings(tmp_path):
    sizes = {"per_device_train_batch_size": 8, "num_generations": 4, "max_completion_length": 6, "max_steps": 4}
    quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": True, "bf16": False}
    return {"output_dir": str(tmp_path), "learning_rate": 3e-3, "logging_steps": 1, **sizes, **quiet}


def model_of(kind):
    model, tokenizer = tiny_model()
    if kind == "experts":
        model = tiny("qwen3_moe", vocab_size=14, num_experts=4, num_experts_per_tok=2, moe_intermediate_size=16)
    if kind == "prompt tuning":
        model = get_peft_model(model, PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3))
    return model, tokenizer


@pytest.mark.parametrize("kind", ["plain", "experts", "prompt tuning", "support"])
def test_the_stock_loss_keeps_its_values_and_gradients(settings, kind):
    (model, tokenizer), config = model_of(kind), GRPOConfig(temperature=0.7, entropy_coef=0.1, **settings)
    if kind == "support":  # TRL's entropy stays that of the whole vocabulary
        config.entropy_coef = 0
    stock, fused = (
        GRPOTrainer(copy.deepcopy(model), odd_digits, config, train_dataset=DATASET, processing_class=tokenizer)
        for _ in range(2)
    )
    use_fused_kernels(fused)
    stock.model.train()
    batch = stock._generate_and_score_completions([{"prompt": prompt} for prompt in ["1 2 ="] * 4 + ["3 ="] * 4])
    if kind == "support":
        ids = batch["completion_ids"]
        batch["sampling_mask"] = torch.stack([(ids + 3) % 14, ids, (ids + 1) % 14, torch.full_like(ids, -1)], -1)
    results = []
    for trainer in (stock, fused):
        trainer.model.train()
        trainer.current_gradient_accumulation_steps = 1
        with torch.profiler.profile() as profile:
            loss = trainer.compute_loss(trainer.model, batch)
        assert any(event.name.startswith("lambertloss::") for event in profile.events()) == (trainer is fused)
        results.append((loss, torch.autograd.grad(loss, [p for p in trainer.model.parameters() if p.requires_grad])))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("objective", "advantage"), [("lambert", ll.lambert_advantage), ("oapl", ll.oapl_advantage)])
def test_the_regression_loss_uses_the_logprobs_from_the_draw(settings, objective, advantage):
    (model, tokenizer), config = (
        tiny_model(),
        LambertConfig(objective=objective, regression_beta=0.1, lag=2, **settings),
    )
    trainer, old = (
        LambertTrainer(model, odd_digits, config, train_dataset=DATASET, processing_class=tokenizer),
        tiny_model()[0],
    )
    old.load_state_dict(model.state_dict())
    model.train()
    batch = trainer._generate_and_score_completions([{"prompt": "1 2 ="}] * 8)
    torch.nn.init.normal_(model.lm_head.weight, std=0.1)
    trainer.current_gradient_accumulation_steps = 1

    ids = torch.cat([batch["prompt_ids"], batch["completion_ids"]], 1)
    new_logprobs, old_logprobs = (own_logprobs(m, ids[:, :-1], ids[:, 1:])[:, 2:] for m in (model, old))
    rewards = torch.tensor(odd_digits(tokenizer.batch_decode(batch["completion_ids"], skip_special_tokens=True)))
    log_ratio = ((new_logprobs - old_logprobs) * batch["completion_mask"]).sum(1)
    expected = (0.1 * log_ratio - advantage(rewards.view(2, 4), beta=0.1).flatten()).square().mean()
    torch.testing.assert_close(trainer.compute_loss(model, batch), expected)


@pytest.mark.parametrize("heading", ["TRL with the Lambert objective", "TRL with its own loss"])
def test_the_documented_recipes_train(settings, heading):
    model, tokenizer = tiny_model()
    names = {"model": model, "tokenizer": tokenizer, "reward": odd_digits, "dataset": DATASET}
    names["settings"] = settings | {"max_steps": 24}
    exec(recipe("docs/integrations.md", heading), names)
    history = names["trainer"].state.log_history
    rewards = [line["reward"] for line in history if "reward" in line]
    assert len(rewards) == (6 if "Lambert" in heading else 24)  # one draw every `lag` steps
    assert rewards[-1] > rewards[0] + 0.2


def test_the_documented_rollout_func_trains_only_on_the_models_tokens(settings):
    model, tokenizer = tiny_model()
    names = {"model": model, "tokenizer": tokenizer, "reward": odd_digits, "dataset": DATASET, "settings": settings}
    exec(recipe("docs/episodes.md", "In TRL"), names := names | {"reply": lambda said: "+ ="})
    trainer = names["trainer"]
    model.train()
    batch = trainer._generate_and_score_completions([DATASET[0]] * 8)
    ids, mask = torch.cat([batch["prompt_ids"], batch["completion_ids"]], 1), batch["completion_mask"]
    assert ((1 - batch["tool_mask"]) * mask).sum(1).tolist() == [2] * 8
    batch["old_per_token_logps"] = own_logprobs(model, ids[:, :-1], ids[:, 1:])[:, -mask.shape[1] :].detach() - 1
    expected = (0.1 * (mask.sum(1) - 2) - batch["advantages"]).square().mean()
    torch.testing.assert_close(trainer.compute_loss(model, batch), expected)


def test_a_kl_penalty_is_not_mistaken_for_the_regression_beta(settings):
    with pytest.raises(ValueError, match="regression_beta"):
        LambertConfig(beta=0.1, **settings)


def test_a_model_that_was_fused_for_labels_keeps_another_trainers_temperature(settings):
    (model, tokenizer), ids = tiny_model(), torch.randint(14, (2, 6))
    expected = (model(ids).logits / 0.5).log_softmax(-1)[:, :-1].gather(-1, ids[:, 1:, None])[..., 0]
    config, model = GRPOConfig(temperature=0.5, **settings), fuse_head(model, labels=True)
    trainer = GRPOTrainer(model, odd_digits, config, train_dataset=DATASET, processing_class=tokenizer)
    torch.testing.assert_close(trainer._get_per_token_logps_and_entropies(model, ids, ids * 0 + 1, 5)[0], expected)


def test_vllms_importance_correction_is_not_ignored_in_silence(settings):
    with pytest.warns(UserWarning, match="vllm_importance_sampling_correction"):
        LambertConfig(use_vllm=True, **settings)


@pytest.mark.parametrize("kind", ["experts", "prompt tuning"])
def test_the_regression_loss_trains(settings, kind):
    (model, tokenizer), config = model_of(kind), LambertConfig(logits="screened", **settings | {"max_steps": 2})
    before = ll.logits_counts()["screened"]
    trainer = LambertTrainer(model, odd_digits, config, train_dataset=DATASET, processing_class=tokenizer)
    trainer.train()
    line = trainer.state.log_history[0]
    assert ll.logits_counts()["screened"] == before + 2
    assert line["grad_norm"] > 0 and (line.get("aux_loss", 0) > 1) == (kind == "experts")


@pytest.mark.parametrize("kind", ["plain", "experts", "prompt tuning"])
def test_sft_trains_to_the_stock_loss_on_our_kernels(settings, kind):
    (model, tokenizer), histories = model_of(kind), []
    config = SFTConfig(**{key: settings[key] for key in settings.keys() - {"num_generations", "max_completion_length"}})
    for way in ("stock", "before", "after"):
        one, before = copy.deepcopy(model), ll.gradient_counts()["exact"]
        one = fuse_head(one, labels=True) if way == "before" else one
        trainer = SFTTrainer(
            one, config, train_dataset=DATASET.rename_column("prompt", "text"), processing_class=tokenizer
        )
        (use_fused_kernels(trainer) if way == "after" else trainer).train()
        assert ll.gradient_counts()["exact"] - before == 4 * (way != "stock")
        histories.append(
            [line[key] for line in trainer.state.log_history[:4] for key in ("loss", "entropy", "mean_token_accuracy")]
        )
    assert histories[1] == pytest.approx(histories[0], rel=1e-3) and histories[2] == pytest.approx(
        histories[0], rel=1e-3
    )


@pytest.mark.slow
def test_the_lambert_trainer_takes_trls_tools(settings, tool_task):
    import tool_model

    def is_right(completions, answer, **kwargs):
        return [
            float(own[-1]["content"] == f"\\boxed{{{gold}}}") for own, gold in zip(completions, answer, strict=True)
        ]

    rows = [{"prompt": [{"role": "user", "content": f"Key {n}?"}], "answer": tool_model.VALUES[n]} for n in range(4)]
    config = LambertConfig(**settings | {"max_steps": 1, "max_completion_length": 60, "temperature": 0.3})
    trainer = LambertTrainer(
        tool_task["model"], is_right, config, train_dataset=Dataset.from_list(rows), tools=[tool_model.lookup]
    )
    trainer.train()
    line = trainer.state.log_history[0]
    assert line["reward"] == 1 and line["tools/call_frequency"] == 1

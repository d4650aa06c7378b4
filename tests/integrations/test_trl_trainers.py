"""Each of TRL's trainers logs with our kernels what it logs with its own."""

import copy
import random

import pytest
import torch
import trl
from datasets import Dataset
from peft import LoraConfig
from test_trl import DATASET, odd_digits
from tiny_models import tiny
from transformers import Trainer, TrainingArguments

import lambertloss as ll
from lambertloss.fusing.trl_calls import TrlHead, take_over_head
from lambertloss.integrations.hf import fuse_head
from lambertloss.integrations.trl import use_fused_kernels
from lambertloss.tools.toy import tiny_model

PROMPTS, GOOD, BAD = (
    ["1 2 =", "3 =", "4 5 6 =", "7 ="],
    [" 1 1 3", " 5", " 7 7", " 9 1"],
    [" 2", " 4 4", " 6", " 8 2 2"],
)
PAIRS = Dataset.from_dict({"prompt": PROMPTS, "chosen": GOOD, "rejected": BAD})
JUDGED = Dataset.from_dict({"prompt": PROMPTS * 2, "completion": GOOD + BAD, "label": [True] * 4 + [False] * 4})
TEXTS = Dataset.from_dict({"text": [prompt + completion for prompt, completion in zip(PROMPTS, GOOD, strict=True)]})
DRAWN = {"num_generations": 4, "max_completion_length": 6, "temperature": 0.7, "beta": 0.1}
CASES = {
    "SFT": ("SFT", TEXTS, {}),
    "SFT with LoRA": ("SFT", TEXTS, {}),
    "DPO": ("DPO", PAIRS, {}),
    "DPO with LoRA": ("DPO", PAIRS, {}),
    "DPO with weighting": ("DPO", PAIRS, {"use_weighting": True}),
    "DPO with a softcap": ("DPO", PAIRS, {}),
    "DPO in bfloat16": ("DPO", PAIRS, {"bf16": True}),
    "KTO": ("KTO", JUDGED, {}),
    "GRPO": ("GRPO", DATASET, DRAWN),
    "GRPO with a float32 head": ("GRPO", DATASET, DRAWN | {"cast_lm_head_to_fp32": True}),
    "RLOO": ("RLOO", DATASET, DRAWN),
}
QUIET = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": True, "bf16": False}
QUIET |= {"logging_steps": 1, "max_steps": 3, "learning_rate": 3e-3, "per_device_train_batch_size": 4}


@pytest.fixture(autouse=True)
def _fresh_accelerator():
    from accelerate.state import AcceleratorState

    yield
    AcceleratorState._reset_state(reset_partial_state=True)


def make(case, folder, fuse_first=False):
    torch.manual_seed(0)
    (name, data, settings), (model, tokenizer) = CASES[case], tiny_model()
    if "softcap" in case:
        model = tiny("gemma2", vocab_size=14, final_logit_softcapping=2.0)
    model.save_pretrained(folder / "model")
    model = type(model).from_pretrained(folder / "model")
    arguments = {"args": getattr(trl, f"{name}Config")(str(folder), **QUIET | settings), "train_dataset": data}
    if "LoRA" in case:
        arguments["peft_config"] = LoraConfig(target_modules=["q_proj"], task_type="CAUSAL_LM")
    if data is DATASET:
        arguments["reward_funcs"] = odd_digits
    model = fuse_head(model, labels=True) if fuse_first else model
    return getattr(trl, f"{name}Trainer")(model, processing_class=tokenizer, **arguments)


def logged(trainer):
    trainer.train()
    lines = trainer.state.log_history[:3]
    return {(n, key): value for n, line in enumerate(lines) for key, value in line.items() if "time" not in key}


@pytest.mark.filterwarnings("error:.*not fused")
@pytest.mark.parametrize("case", CASES)
def test_losses_gradients_and_metrics_are_stock_trls(case, tmp_path, monkeypatch):
    expected = logged(make(case, tmp_path))
    monkeypatch.setattr(trl.trainer.utils._ChunkedLogProbFunction, "apply", None)  # nor may the reference model use it
    room = 0.03 if "bfloat16" in case else 1e-4
    assert logged(use_fused_kernels(make(case, tmp_path))) == pytest.approx(expected, rel=10 * room, abs=room)
    if case.startswith("SFT"):
        assert logged(make(case, tmp_path, fuse_first=True)) == pytest.approx(expected, rel=1e-3, abs=1e-4)


def test_a_seeded_run_with_a_sampled_gradient_draws_stock_trls_completions(tmp_path):
    before = ll.gradient_counts()["sampled"]
    ours = logged(use_fused_kernels(make("GRPO", tmp_path), gradient="sampled"))
    assert ll.gradient_counts()["sampled"] == before + 3
    assert ours == pytest.approx(logged(make("GRPO", tmp_path)), rel=0.02, abs=2e-3)


@pytest.mark.parametrize("with_support", [False, True])
def test_the_call_of_the_asynchronous_trainer(with_support):
    """That trainer needs a server of its own, so this is its head and its call alone."""
    stock, ids = tiny("llama"), torch.randint(51, (2, 1, 9))
    model = fuse_head(copy.deepcopy(stock), labels=True)
    sets = torch.stack([(ids[1] + 3) % 51, ids[1], torch.full_like(ids[1], -1)], -1)
    inputs = {"input_ids": ids[0], "shift_labels": ids[1].index_fill(1, torch.tensor(2), -100), "score_ids": sets}
    results, before = [], sum(ll.logits_counts().values())
    for one in (stock, model):
        trl.trainer.utils.add_fused_lm_head(one, temperature=0.7, outputs=("log_probs",))
        if one is model:
            take_over_head(model, TrlHead(temperature=0.7))
        output = one(**inputs, support_ids=sets if with_support else None, fused_lm_head=True)
        grad = torch.autograd.grad(output.score_log_probs.square().sum() + output.loss, one.lm_head.weight)
        results.append((output.log_probs, output.score_log_probs, grad))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
    assert type(output).__name__ == "TrlOutput" and sum(ll.logits_counts().values()) == before + (not with_support)


def test_a_head_that_a_later_trainer_adds_keeps_its_own_temperature(tmp_path):
    model, ids = use_fused_kernels(make("GRPO", tmp_path)).model, torch.arange(3, 9)[None]
    trl.trainer.utils.add_fused_lm_head(model, temperature=2.0)
    expected = (model(input_ids=ids).logits[:, :-1] / 2).log_softmax(-1).gather(-1, ids[:, 1:, None])[..., 0]
    torch.testing.assert_close(model(input_ids=ids, labels=ids, fused_lm_head=True).log_probs, expected)


def test_any_other_trainer_is_refused_by_name_and_says_that_it_is_not_fused(tmp_path):
    from trl.experimental.orpo import ORPOConfig, ORPOTrainer

    model, tokenizer = tiny_model()
    with pytest.raises(TypeError, match="Trainer calls no fused head"):
        use_fused_kernels(Trainer(model, TrainingArguments(tmp_path, use_cpu=True)))
    config = ORPOConfig(str(tmp_path), remove_unused_columns=False, **QUIET)
    trainer = ORPOTrainer(fuse_head(model, labels=True), config, train_dataset=PAIRS, processing_class=tokenizer)
    with pytest.raises(TypeError, match="ORPOTrainer calls no fused head"):
        use_fused_kernels(trainer)
    with pytest.warns(UserWarning, match="ORPOTrainer's loss is not fused"):
        trainer.train()


def test_sfts_own_smoothing_says_that_it_is_not_fused(tmp_path):
    model, tokenizer = tiny_model()
    config = trl.SFTConfig(str(tmp_path), label_smoothing_factor=0.1, loss_type="nll", **QUIET)
    with pytest.warns(UserWarning, match="SFTTrainer's loss is not fused.*label smoothing"):
        use_fused_kernels(trl.SFTTrainer(model, config, train_dataset=TEXTS, processing_class=tokenizer)).train()


def make_distillation(name, folder, teachers=None, kind=None, **settings):
    from trl.experimental.gkd import GKDConfig, GKDTrainer

    torch.manual_seed(0)
    random.seed(0)
    model, tokenizer = tiny_model()
    tokenizer.chat_template = "{% for message in messages %}{{ message.content }} {% endfor %}"
    teacher = tiny("gemma2", vocab_size=14, hidden_size=24, final_logit_softcapping=2.0)
    shared = {"processing_class": tokenizer, "teacher_model": teacher}
    settings = (
        QUIET | {"gradient_accumulation_steps": 2, "per_device_train_batch_size": 2, "temperature": 0.7} | settings
    )
    if name == "GKD":
        turns = zip(PROMPTS, GOOD, strict=True)
        chats = [[{"role": "user", "content": p}, {"role": "assistant", "content": c}] for p, c in turns]
        data, config = Dataset.from_dict({"messages": chats}), GKDConfig(str(folder), max_new_tokens=5, **settings)
        return (kind or GKDTrainer)(model, args=config, train_dataset=data, eval_dataset=data, **shared)
    data = Dataset.from_dict({"prompt": PROMPTS} | ({"teacher_id": teachers} if teachers else {}))
    if teachers:
        shared["teacher_model"] = {"a": teacher, "b": tiny("cohere", vocab_size=14, logit_scale=0.5)}
    config = trl.DistillationConfig(str(folder), max_completion_length=5, per_device_eval_batch_size=4, **settings)
    return trl.DistillationTrainer(model, args=config, train_dataset=data, eval_dataset=data, **shared)


@pytest.mark.filterwarnings("error:.*not fused")
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {"beta": beta}) for name in ("GKD", "Distillation") for beta in (0.0, 0.3, 1.0)),
        ("Distillation", {"teachers": list("abba")}),
    ],
    ids=str,
)
def test_distillation_is_stock_trls(name, settings, tmp_path):
    def results(trainer):
        return logged(trainer) | {"eval": trainer.evaluate()["eval_loss"]}

    expected, before = results(make_distillation(name, tmp_path, **settings)), ll.gradient_counts()["exact"]
    ours = results(use_fused_kernels(make_distillation(name, tmp_path, **settings)))
    assert ours == pytest.approx(expected, rel=1e-3, abs=1e-6, nan_ok=True) and expected[0, "grad_norm"] > 0.01
    assert ll.gradient_counts()["exact"] >= before + 6


def test_gkd_says_when_it_is_not_fused_and_keeps_its_logits_and_a_subclasss_loss(tmp_path):
    trainer = make_distillation("GKD", tmp_path)
    fuse_head(trainer.model, labels=True)
    with pytest.warns(UserWarning, match="GKDTrainer's loss is not fused.*use_fused_kernels"):
        trainer.train()
    assert use_fused_kernels(trainer).predict(trainer.eval_dataset).predictions.shape[-1] == 14
    own = type("Own", (type(trainer),), {"generalized_jsd_loss": None})
    with pytest.raises(TypeError, match="Own has a generalized_jsd_loss of its own"):
        use_fused_kernels(make_distillation("GKD", tmp_path, kind=own))

"""Each of TRL's trainers logs with our kernels what it logs with its own."""

import copy

import pytest
import torch
import trl
from datasets import Dataset
from peft import LoraConfig
from test_trl import DATASET, odd_digits
from tiny_models import tiny
from transformers import Trainer, TrainingArguments

import lambertloss as ll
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
        output = one(**inputs, support_ids=sets if with_support else None, fused_lm_head=True)
        grad = torch.autograd.grad(output.score_log_probs.square().sum() + output.loss, one.lm_head.weight)
        results.append((output.log_probs, output.score_log_probs, grad))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
    assert type(output).__name__ == "TrlOutput" and sum(ll.logits_counts().values()) == before + (not with_support)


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


def test_distillation_and_sfts_own_smoothing_say_that_they_are_not_fused(tmp_path):
    from trl.experimental.gkd import GKDConfig, GKDTrainer

    model, tokenizer = tiny_model()
    tokenizer.chat_template = "{% for message in messages %}{{ message.content }} {% endfor %}"
    chats = Dataset.from_dict(
        {"messages": [[{"role": "user", "content": "1 ="}, {"role": "assistant", "content": "3"}]] * 4}
    )
    config = GKDConfig(str(tmp_path), lmbda=0.0, **QUIET)
    student = fuse_head(copy.deepcopy(model), labels=True)
    trainer = GKDTrainer(student, copy.deepcopy(model), config, train_dataset=chats, processing_class=tokenizer)
    with pytest.raises(TypeError, match="GKDTrainer calls no fused head"):
        use_fused_kernels(trainer)
    with pytest.warns(UserWarning, match="GKDTrainer's loss is not fused"):
        trainer.train()
    config = trl.SFTConfig(str(tmp_path), label_smoothing_factor=0.1, loss_type="nll", **QUIET)
    with pytest.warns(UserWarning, match="SFTTrainer's loss is not fused.*label smoothing"):
        use_fused_kernels(trl.SFTTrainer(model, config, train_dataset=TEXTS, processing_class=tokenizer)).train()

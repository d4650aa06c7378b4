"""`fuse_head(model, labels=True)`, by itself and under transformers.Trainer."""

import copy
import os
import subprocess
import sys
import warnings

import pytest
import torch
import torch.nn.functional as F
from datasets import Dataset
from manual import ROOT
from oracle import relative_error
from peft import LoraConfig, get_peft_model
from test_hf import IDS, TARGETS
from tiny_models import tiny
from transformers import AutoConfig, AutoModelForSeq2SeqLM, AutoTokenizer, Trainer, TrainingArguments

import lambertloss as ll
from lambertloss.integrations.hf import fuse_head

LABELS = IDS.masked_fill(IDS < 12, -100)
DATA = {"input_ids": IDS, "labels": LABELS}


def passes():
    return sum(ll.logits_counts().values())


@pytest.mark.parametrize("evaluating", [False, True])
@pytest.mark.parametrize("as_default", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"ignore_index": int(IDS[0, 3])}, {"temperature": 0.5}, {"temperature": IDS / 20}, {"mask": IDS % 2 == 0}],
    ids=["ignore_index", "temperature", "temperatures", "mask"],
)
def test_options_act_on_the_loss(options, as_default, evaluating):
    original = tiny("llama")
    counts = options.get("mask", True) & (options.get("ignore_index", -100) != IDS)
    logits = original(IDS).logits
    temperature = torch.ones(IDS.shape) * options.get("temperature", 1)
    expected = F.cross_entropy((logits[:, :-1] / temperature[:, 1:, None]).mT, IDS.masked_fill(~counts, -100)[:, 1:])
    model = fuse_head(original, labels=True, **options if as_default else {}).eval()
    with torch.set_grad_enabled(not evaluating):
        output = model(input_ids=IDS, labels=IDS, **{} if as_default else options)
    torch.testing.assert_close((output.loss, output.logits), (expected, logits if evaluating else None))


def test_flat_shift_labels():
    original, inputs = tiny("llama"), {"input_ids": IDS, "labels": IDS, "shift_labels": TARGETS.flatten()}
    torch.testing.assert_close(fuse_head(copy.deepcopy(original), labels=True)(**inputs).loss, original(**inputs).loss)


def assert_same_loss_and_gradients(original, **inputs):
    model, before = fuse_head(copy.deepcopy(original), labels=True), passes()
    actual, expected = model(**inputs), original.double()(**inputs)
    assert actual.logits is None and passes() == before + 1
    torch.testing.assert_close(actual.loss, expected.loss, check_dtype=False)
    grads = []
    for output, one in ((actual, model), (expected, original)):
        output.loss.backward()
        grads.append(torch.cat([p.grad.flatten() for p in one.parameters() if p.grad is not None]))
    assert relative_error(*grads) < 1e-4


def tiny_seq2seq(family):
    sizes = {"vocab_size": 51, "d_model": 16, "num_layers": 1, "encoder_layers": 1, "decoder_layers": 1, "d_ff": 8}
    sizes |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "decoder_start_token_id": 0}
    return AutoModelForSeq2SeqLM.from_config(AutoConfig.for_model(family, **sizes)).eval()


@pytest.mark.parametrize("family", ["bart", "t5"])
def test_an_encoder_decoder_gives_its_own_loss(family):
    assert_same_loss_and_gradients(tiny_seq2seq(family), input_ids=IDS, labels=LABELS[:, :5].contiguous())


@pytest.mark.slow
def test_the_real_t5_gives_its_own_loss(t5_small):
    prompts = ["translate English to German: The house is small.", "translate English to French: Good morning."]
    batch = AutoTokenizer.from_pretrained(t5_small)(
        prompts, text_target=["Das Haus ist sehr klein.", "Bonjour."], padding=True, return_tensors="pt"
    )
    batch["labels"][batch["labels"] == 0] = -100
    assert_same_loss_and_gradients(AutoModelForSeq2SeqLM.from_pretrained(t5_small), **batch)


def trainer_of(model, folder, data=DATA, kind=Trainer, hooks=None, **arguments):
    quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": True, "logging_steps": 1}
    arguments = TrainingArguments(folder, max_steps=3, learning_rate=0.01, **quiet, **arguments)
    dataset = Dataset.from_dict(data)
    return kind(model, arguments, train_dataset=dataset, eval_dataset=dataset, **hooks or {})


def history(trainer):
    trainer.train()
    return [line[key] for line in trainer.state.log_history[:3] for key in ("loss", "grad_norm")]


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_whoever_asks_for_logits_gets_them_and_a_loss_alone_stays_fused(tmp_path, smoothing):
    original, seen = tiny("llama"), []
    stock, fused = (
        trainer_of(model, tmp_path, label_smoothing_factor=smoothing)
        for model in (original, fuse_head(copy.deepcopy(original), labels=True))
    )
    expected = stock.predict(stock.eval_dataset)
    torch.testing.assert_close(fused.predict(fused.eval_dataset).predictions, expected.predictions)
    before = passes()
    assert fused.evaluate()["eval_loss"] == pytest.approx(expected.metrics["test_loss"], rel=1e-5)
    assert passes() == before + 1
    fused.compute_metrics = lambda prediction: seen.append(prediction.predictions) or {}
    fused.evaluate()
    torch.testing.assert_close(seen, [expected.predictions])


@pytest.mark.filterwarnings("error:.*not fused")
@pytest.mark.parametrize("kind", ["llama", "lora on the head", "t5"])
def test_label_smoothing_is_fused(tmp_path, kind):
    original, data = tiny_seq2seq("t5") if kind == "t5" else tiny("llama"), DATA
    if kind == "lora on the head":
        config = LoraConfig(target_modules=["lm_head", "q_proj"], init_lora_weights=False, task_type="CAUSAL_LM")
        original = get_peft_model(original, config)
    if kind == "t5":
        data = DATA | {"decoder_input_ids": TARGETS}
    arguments = {"label_smoothing_factor": 0.2, "per_device_train_batch_size": 1, "gradient_accumulation_steps": 2}
    model, before = fuse_head(copy.deepcopy(original), labels=True), passes()
    fused = history(trainer_of(model, tmp_path, data, **arguments))
    assert passes() > before and fused == pytest.approx(
        history(trainer_of(original, tmp_path, data, **arguments)), 1e-3
    )


class OwnLoss(Trainer):
    def compute_loss(self, model, inputs, **_):
        return model.lm_head(model.model(inputs["input_ids"]).last_hidden_state).square().mean()


@pytest.mark.parametrize(
    ("family", "labels", "settings", "reason"),
    [
        (
            "llama",
            True,
            {"hooks": {"compute_loss_func": lambda out, *_, **__: out.logits.square().mean()}},
            "compute_loss_func",
        ),
        ("llama", True, {"kind": OwnLoss}, "its own compute_loss"),
        ("gemma2", True, {"label_smoothing_factor": 0.1}, "softcap"),
        ("llama", False, {}, "labels=True"),
    ],
)
def test_a_loss_that_is_not_fused_is_named_once(tmp_path, family, labels, settings, reason):
    original = tiny(family)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fused = history(trainer_of(fuse_head(copy.deepcopy(original), labels=labels), tmp_path, **settings))
        assert fused == history(trainer_of(original, tmp_path, **settings))
    (message,) = (str(each.message) for each in caught if "not fused" in str(each.message))
    assert reason in message


@pytest.mark.parametrize("column", ["targets", "mask", "temperature"])
def test_a_datasets_own_column_with_one_of_our_names_changes_nothing(tmp_path, column):
    original, data = tiny("llama"), DATA | {column: [[1, 0], [1, 1, 0]]}
    fused = history(trainer_of(fuse_head(copy.deepcopy(original), labels=True), tmp_path, data))
    assert fused == pytest.approx(history(trainer_of(original, tmp_path, data)), rel=1e-3)


@pytest.mark.parametrize("labels", [False, True])
def test_nor_does_one_that_is_not_removed(tmp_path, labels):
    original, data = tiny("llama"), DATA | {"mask": IDS % 2, "temperature": IDS / 20, "targets": TARGETS}
    stock, fused = (
        trainer_of(model, tmp_path, data, remove_unused_columns=False)
        for model in (original, fuse_head(copy.deepcopy(original), labels=labels))
    )
    with pytest.warns(UserWarning, match="mask, targets, temperature is left out of the loss"):
        assert fused.evaluate()["eval_loss"] == pytest.approx(stock.evaluate()["eval_loss"], rel=1e-5)
        for trainer in (stock, fused):
            trainer.state.log_history.clear()
        assert history(fused) == pytest.approx(history(stock), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("making", ["fuse_head(tiny('llama'))", "torch.load('fused.pt', weights_only=False)"])
def test_the_warning_comes_whenever_trainer_is_imported(tmp_path, making):
    torch.save(fuse_head(tiny("llama")), tmp_path / "fused.pt")
    script = f"""
import torch
from tiny_models import tiny
from lambertloss.integrations.hf import fuse_head
model = {making}
from transformers import Trainer, TrainingArguments
arguments = TrainingArguments(".", max_steps=1, report_to=[], save_strategy="no", use_cpu=True)
Trainer(model, arguments, train_dataset=[dict(input_ids=[3, 4], labels=[3, 4])]).train()
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests/support")}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "Trainer's loss is not fused" in done.stderr

import contextlib
import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from accelerate import Accelerator, cpu_offload
from accelerate.hooks import remove_hook_from_module
from accelerate.state import AcceleratorState
from accelerate.utils import extract_model_from_parallel
from datasets import Dataset
from manual import recipe
from peft import LoraConfig, get_peft_model
from tiny_models import own_logprobs, tiny
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import CheckpointImpl, checkpoint_wrapper
from torch.utils.checkpoint import checkpoint
from transformers import AutoConfig, AutoModelForSeq2SeqLM, Trainer, TrainingArguments

import lambertloss as ll
from lambertloss.integrations import require_version
from lambertloss.integrations.hf import fuse_head

IDS, TARGETS = torch.randint(3, 50, (2, 2, 7), generator=torch.Generator().manual_seed(0))
FAMILIES = {
    "qwen3": {},
    "qwen3_moe": {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16},
    "llama": {"tie_word_embeddings": True},
    "mistral": {"final_logit_softcapping": 3.0, "logit_scale": 0.5},  # stated, and not applied
    "gemma2": {"final_logit_softcapping": 2.0},
    "gemma3_text": {"final_logit_softcapping": 3.0},
    "cohere": {"logit_scale": 0.25},
    "granite": {"logits_scaling": 4.0},
    "phi": {},  # its head has a bias
}


def assert_scores_like(model, original):
    stats, expected = model(input_ids=IDS, targets=TARGETS), own_logprobs(original.double(), IDS, TARGETS)
    torch.testing.assert_close(stats.logprobs.double(), expected, rtol=1e-5, atol=1e-5)
    stats.logprobs.sum().backward()
    expected.sum().backward()
    grads = [{name: p.grad for name, p in m.named_parameters() if p.requires_grad} for m in (model, original)]
    torch.testing.assert_close(*grads, rtol=1e-3, atol=1e-4, check_dtype=False)


@pytest.mark.parametrize("family", FAMILIES)
def test_logprobs_and_gradients_are_the_models_own(family):
    model = tiny(family, **FAMILIES[family])
    original = copy.deepcopy(model)
    assert_scores_like(fuse_head(model), original)


def test_screened_logits_go_to_the_call_or_to_fuse_head():
    model, before = fuse_head(tiny("qwen3"), labels=True, logits="screened"), ll.logits_counts()
    expected = model(input_ids=IDS, targets=TARGETS, logits="exact").logprobs
    torch.testing.assert_close(model(input_ids=IDS, targets=TARGETS).logprobs, expected, rtol=0, atol=1e-3)
    model(input_ids=IDS, labels=IDS)
    assert ll.logits_counts() == {"exact": before["exact"] + 1, "screened": before["screened"] + 2}


def test_without_targets_the_model_is_unchanged(tmp_path):
    original = tiny("gemma2")
    model = fuse_head(fuse_head(copy.deepcopy(original)))
    model(input_ids=IDS, targets=TARGETS)
    assert torch.equal(model(IDS, labels=IDS).loss, original(IDS, labels=IDS).loss)
    options = {"attention_mask": torch.ones_like(IDS), "max_new_tokens": 4}
    assert torch.equal(model.generate(IDS, **options), original.generate(IDS, **options))
    model.save_pretrained(tmp_path)
    for other in (model, type(model).from_pretrained(tmp_path)):
        torch.testing.assert_close(other.state_dict(), original.state_dict(), rtol=0, atol=0)


def test_a_deep_copy_scores_with_its_own_weights():
    model = fuse_head(tiny("qwen3"))
    frozen, before = copy.deepcopy(model), model(input_ids=IDS, targets=TARGETS).logprobs
    torch.nn.init.zeros_(model.lm_head.weight)
    assert torch.equal(frozen(input_ids=IDS, targets=TARGETS).logprobs, before)


@pytest.mark.parametrize("saved", [None, ["lm_head"]])
@pytest.mark.parametrize("fuse_first", [False, True])
def test_lora_on_the_body(saved, fuse_first):
    config = LoraConfig(
        target_modules=["q_proj"], modules_to_save=saved, init_lora_weights=False, task_type="CAUSAL_LM"
    )
    original = get_peft_model(tiny("qwen3"), config)
    model = get_peft_model(fuse_head(tiny("qwen3")), config) if fuse_first else fuse_head(copy.deepcopy(original))
    model.load_state_dict(original.state_dict())
    assert_scores_like(model, original)


@pytest.mark.parametrize("family", ["qwen3", "phi", "gemma2"])
@pytest.mark.parametrize("fuse_first", [False, True])
def test_lora_on_the_head_gets_its_own_gradient(family, fuse_first):
    config = LoraConfig(target_modules=["q_proj", "lm_head"], lora_alpha=4, init_lora_weights=False)
    base = tiny(family, **FAMILIES[family], tie_word_embeddings=False)
    original = get_peft_model(copy.deepcopy(base), config)
    model = get_peft_model(fuse_head(base), config) if fuse_first else fuse_head(copy.deepcopy(original))
    model.load_state_dict(original.state_dict())
    assert_scores_like(model, original)
    with model.disable_adapter(), original.disable_adapter():
        actual = model(input_ids=IDS, targets=TARGETS).logprobs
        torch.testing.assert_close(actual, own_logprobs(original, IDS, TARGETS).float())


def test_a_replaced_linear_function_as_under_zero_3_changes_nothing(monkeypatch):
    monkeypatch.setattr(F, "linear", lambda x, weight, bias=None: x @ weight.T)
    for model in (
        tiny("qwen3"),
        get_peft_model(tiny("qwen3"), LoraConfig(target_modules=["lm_head"], init_lora_weights=False)),
    ):
        assert_scores_like(fuse_head(copy.deepcopy(model)), model)


def test_dora_on_the_head_is_refused_by_name():
    with pytest.raises(ValueError, match=r"Qwen3ForCausalLM.*LoRA on lm_head must be plain"):
        fuse_head(get_peft_model(tiny("qwen3"), LoraConfig(target_modules=["lm_head"], use_dora=True)))


def set_forward(head, function):
    head.forward = lambda hidden: function(head, hidden)


REPRODUCED = {
    "hook": lambda head: head.register_forward_hook(lambda _, inputs, output: output / 2),
    "hook in place": lambda head: head.register_forward_hook(lambda _, inputs, output: output.mul_(3)),
    "pre-hook": lambda head: [head.register_forward_pre_hook(lambda _, i: i[0] + 1), REPRODUCED["hook"](head)],
    "forward": lambda head: set_forward(head, lambda head, x: F.linear(x.flip(-1), head.weight) * 0.3),
    "wrapped forward": lambda head: set_forward(head, lambda _, x, own=head.forward: 4 * torch.tanh(own(x) / 4)),
}
REFUSED = {
    "bias": lambda head: head.register_forward_hook(lambda _, i, o: o + 1e-4 * torch.arange(51)),
    "input": lambda head: head.register_forward_hook(lambda _, i, o: o + i[0][..., :1]),
    "normalised": lambda head: head.register_forward_hook(lambda _, i, o: o / o.std()),
    "clamped": lambda head: head.register_forward_hook(lambda _, i, o: o.clamp(-30, 30)),
    "floored": lambda head: head.register_forward_hook(lambda _, i, o: o.clamp(min=-80)),
    "one floor": lambda head: head.register_forward_hook(lambda _, i, o: o.maximum(-1e3 - 1e9 * torch.arange(51) * 9)),
    "banded": lambda head: head.register_forward_hook(lambda _, i, o: o.masked_fill((o > 100) & (o < 1e4), 100)),
    "trained scale": lambda head: head.register_forward_hook(lambda _, i, o: o * torch.ones(1, requires_grad=True)),
    "matmul": lambda head: set_forward(head, lambda head, x: x @ head.weight.T),
}


@pytest.mark.parametrize("fuse_first", [False, True])
@pytest.mark.parametrize("name", [*REPRODUCED, *REFUSED])
def test_a_change_to_the_head_is_followed_or_refused(name, fuse_first):
    original = tiny("llama")
    model = copy.deepcopy(original)
    if fuse_first:
        fuse_head(model)(input_ids=IDS, targets=TARGETS)
    for one in (model, original):
        (REPRODUCED | REFUSED)[name](one.lm_head)
    with pytest.raises(ValueError, match="logits of LlamaForCausalLM") if name in REFUSED else contextlib.nullcontext():
        assert_scores_like(model if fuse_first else fuse_head(model), original)


def with_gradient_hook(logits, hook):
    if logits.requires_grad:
        logits.register_hook(hook)
    return logits


@pytest.mark.parametrize("inputs", [{"targets": TARGETS}, {"labels": IDS}], ids=["targets", "labels"])
@pytest.mark.parametrize(
    "change",
    [
        lambda logits: 0.25 * logits + 0.75 * logits.detach(),
        lambda logits: logits.detach() + (logits - logits.detach()) * (torch.arange(51) != 7),
        lambda logits: with_gradient_hook(logits, lambda grad: -grad),
        lambda logits: with_gradient_hook(logits, lambda grad: grad.clamp(-1, 1)),
    ],
    ids=["partly detached", "one token detached", "reversed", "clipped"],
)
def test_a_hook_that_changes_only_the_gradient_scores_and_is_refused_in_the_backward_pass(change, inputs):
    model = tiny("llama")
    model.lm_head.register_forward_hook(lambda _, inputs, output: change(output))
    expected = own_logprobs(model, IDS, TARGETS)
    torch.testing.assert_close(fuse_head(model, labels=True)(input_ids=IDS, targets=TARGETS).logprobs, expected)
    with pytest.raises(ValueError, match=r"LlamaForCausalLM.*changes their gradient"):
        model(input_ids=IDS, **inputs)[0].sum().backward()


class Recomputing(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, hidden):
        return checkpoint(self.inner, hidden, use_reentrant=False)


@pytest.mark.parametrize("kind", ["wrapper", "reentrant", "own module", "over lora"])
def test_a_checkpoint_around_the_head_alone(kind):
    original = tiny("gemma2", final_logit_softcapping=2.0, tie_word_embeddings=False)
    if kind == "over lora":
        original = get_peft_model(original, LoraConfig(target_modules=["lm_head"], init_lora_weights=False)).model
    how = CheckpointImpl.REENTRANT if kind == "reentrant" else CheckpointImpl.NO_REENTRANT
    head = original.lm_head
    original.lm_head = Recomputing(head) if kind == "own module" else checkpoint_wrapper(head, how)
    assert_scores_like(fuse_head(copy.deepcopy(original)), original)


def test_a_second_call_changes_only_what_it_names():
    original = tiny("llama")
    logits = original(IDS).logits[:, :-1].mT
    model = fuse_head(fuse_head(copy.deepcopy(original), labels=True, temperature=0.5), gradient="auto")
    for temperature in (0.5, 1):
        output = fuse_head(model)(input_ids=IDS, labels=IDS)
        torch.testing.assert_close(
            (output.loss, output.logits), (F.cross_entropy(logits / temperature, IDS[:, 1:]), None)
        )
        fuse_head(model, temperature=None)


def test_a_fused_models_class_pickles():
    model = fuse_head(tiny("llama"))
    assert pickle.loads(pickle.dumps(type(model))) is type(model)


@pytest.mark.parametrize("family", ["bart", "t5"])
def test_an_encoder_decoder_is_checked_at_every_call(family):
    sizes = {"vocab_size": 51, "d_model": 16, "num_layers": 1, "encoder_layers": 1, "decoder_layers": 1, "d_ff": 8}
    heads = {"encoder_attention_heads": 2, "decoder_attention_heads": 2}
    model = fuse_head(AutoModelForSeq2SeqLM.from_config(AutoConfig.for_model(family, **sizes, **heads)).eval())
    inputs = {"input_ids": IDS, "decoder_input_ids": IDS}
    expected = model(**inputs).logits.log_softmax(-1).gather(-1, TARGETS[..., None])[..., 0]
    torch.testing.assert_close(model(**inputs, targets=TARGETS).logprobs, expected)
    if family == "bart":
        model.final_logits_bias.normal_()
        with pytest.raises(ValueError, match="logits of BartForConditionalGeneration"):
            model(**inputs, targets=TARGETS)


@pytest.mark.parametrize("fuse_first", [False, True])
def test_accelerates_wrappers_come_off_and_leave_the_fused_head(fuse_first):
    AcceleratorState._reset_state(reset_partial_state=True)  # an earlier test's trainer may have set it
    original = tiny("llama")
    model, accelerator = copy.deepcopy(original), Accelerator(mixed_precision="bf16", cpu=True)
    model = accelerator.prepare(fuse_head(model)) if fuse_first else fuse_head(accelerator.prepare(model))
    AcceleratorState._reset_state(reset_partial_state=True)
    expected = own_logprobs(original, IDS, TARGETS)
    assert 1e-4 < (model(input_ids=IDS, targets=TARGETS).logprobs - expected).abs().max() < 0.1
    model = extract_model_from_parallel(model, keep_fp32_wrapper=False)
    torch.testing.assert_close(model(input_ids=IDS, targets=TARGETS).logprobs, expected)

    model = copy.deepcopy(original)
    model = cpu_offload(fuse_head(model), "cpu") if fuse_first else fuse_head(cpu_offload(model, "cpu"))
    torch.testing.assert_close(model(input_ids=IDS, targets=TARGETS).logprobs, expected)
    remove_hook_from_module(model, recurse=True)
    assert_scores_like(model, original)


@pytest.mark.slow
def test_a_whole_compiled_model_scores_alike_and_needs_no_graph_break_without_targets():
    original = tiny("gemma2", final_logit_softcapping=2.0)
    model = fuse_head(copy.deepcopy(original))
    whole = torch.compile(model, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(whole(input_ids=IDS, use_cache=False).logits, original(input_ids=IDS).logits)
    assert_scores_like(torch.compile(model, backend="aot_eager"), torch.compile(original, backend="eager"))


@pytest.mark.slow
def test_a_whole_compiled_model_gives_its_own_loss_for_labels():
    original = tiny("llama")
    compiled = torch.compile(fuse_head(copy.deepcopy(original), labels=True), backend="aot_eager")
    for labels in (IDS, TARGETS):
        output = compiled(input_ids=IDS, labels=labels)
        torch.testing.assert_close(output.loss, original(input_ids=IDS, labels=labels).loss)
        output.loss.backward()
    assert output.logits is None


def test_threads_share_a_model_and_deleting_it_frees_it_at_once():
    model = fuse_head(tiny("llama"), labels=True)
    expected = own_logprobs(model, IDS, TARGETS)

    def score(number, model=model):
        return own_logprobs(model, IDS, TARGETS) if number % 3 else model(input_ids=IDS, targets=TARGETS).logprobs

    with ThreadPoolExecutor(3) as threads:
        torch.testing.assert_close(list(threads.map(score, range(90))), [expected] * 90)
    torch.testing.assert_close(score(0, pickle.loads(pickle.dumps(model))), expected)
    gc.disable()
    try:
        model(input_ids=IDS, targets=TARGETS), model(input_ids=IDS, labels=IDS)
        weight = weakref.ref(model.lm_head.weight)
        del model, score, expected
        assert weight() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("family", FAMILIES)
def test_labels_give_the_models_own_loss_and_no_logits(family):
    original = tiny(family, **FAMILIES[family], output_router_logits=True)
    model, labels = fuse_head(copy.deepcopy(original), labels=True), IDS.masked_fill(IDS < 12, -100)
    for extra in ({}, {"num_items_in_batch": torch.tensor(40)}, {"shift_labels": TARGETS}):
        actual, expected = (one(input_ids=IDS, labels=labels, **extra) for one in (model, original.double()))
        assert actual.logits is None and type(actual) is type(expected) and set(expected) - set(actual) == {"logits"}
        torch.testing.assert_close(actual.loss, expected.loss, check_dtype=False)
        grads = [
            torch.autograd.grad(out.loss, list(one.parameters()))
            for out, one in ((actual, model), (expected, original))
        ]
        torch.testing.assert_close(*grads, rtol=1e-3, atol=1e-5, check_dtype=False)
    logprobs, entropy = stats = model(input_ids=IDS, targets=TARGETS)
    assert logprobs.shape == entropy.shape == IDS.shape and isinstance(stats, ll.TokenStats)
    torch.testing.assert_close(stats.aux_loss, expected.get("aux_loss"), check_dtype=False, rtol=1e-5, atol=1e-5)
    assert fuse_head(model, labels=False)(input_ids=IDS, labels=labels).logits.shape == (2, 7, 51)


def test_a_loss_that_needs_the_logits_is_refused_by_name():
    class ZLoss(type(tiny("llama"))):
        def forward(self, **inputs):
            output = super().forward(**inputs)
            if output.loss is not None:
                output.loss = output.loss + 1e-6 * output.logits.logsumexp(-1).square().mean()
            return output

    with pytest.raises(ValueError, match=r"ZLoss.*not transformers' ForCausalLMLoss"):
        fuse_head(ZLoss(tiny("llama").config), labels=True)(input_ids=IDS, labels=IDS)


def test_transformers_trainer_keeps_the_targets_and_trains_to_the_unfused_loss(tmp_path):
    class WithTargets(Trainer):
        def compute_loss(self, model, inputs, **_):
            return -model(**inputs).logprobs.mean()

    def losses(trainer, model, **columns):
        quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": True, "logging_steps": 1}
        arguments = TrainingArguments(tmp_path, max_steps=3, learning_rate=0.01, **quiet)
        trainer = trainer(model, arguments, train_dataset=Dataset.from_dict(columns))
        trainer.train()
        return [line["loss"] for line in trainer.state.log_history[:3]]

    model = tiny("llama")
    fused = losses(Trainer, fuse_head(copy.deepcopy(model), labels=True), input_ids=IDS, labels=IDS)
    scored = losses(WithTargets, fuse_head(copy.deepcopy(model)), input_ids=IDS[:, :-1], targets=IDS[:, 1:])
    plain = pytest.approx(losses(Trainer, model, input_ids=IDS, labels=IDS), rel=1e-3)
    assert fused == plain and scored == plain and fused[2] < fused[0] - 0.3


def test_logits_that_cannot_be_reproduced_are_refused_by_name():
    class Masking(type(tiny("llama"))):
        def forward(self, **inputs):
            output = super().forward(**inputs)
            output.logits[..., 7] = -1e9
            return output

    with pytest.raises(ValueError, match="logits of Masking"):
        fuse_head(Masking(tiny("llama").config))
    with pytest.raises(ValueError, match="logits of LlamaModel"):
        fuse_head(tiny("llama").model)


def test_an_unsupported_host_version_is_named():
    with pytest.raises(ImportError, match=r"does not support transformers 5.*transformers>=3,<4"):
        require_version("transformers", (3,), (4,))


def test_the_readme_example_runs():
    names = {}
    exec(recipe("README.md", "Drop it in"), names)
    assert names["weight"].grad.norm() > 0


@pytest.mark.parametrize("heading", ["Your own loop", "transformers"])
def test_the_documented_recipes_run(heading):
    model = tiny("qwen3")
    names = {"model": model, "input_ids": IDS, "completion_mask": IDS > 10, "rewards": torch.tensor([[1.0, 0.0]])}
    names["old_logprobs"] = own_logprobs(model, IDS[:, :-1], IDS[:, 1:]).detach()
    exec(recipe("docs/integrations.md", heading), names)
    assert names["loss"].item() == pytest.approx((0.51**2 + 0.49**2) / 2, abs=1e-5)
    assert model.lm_head.weight.grad.norm() > 0

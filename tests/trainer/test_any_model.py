"""The trainer's logprobs, gradients, samples and export, against each architecture's own forward pass."""

import contextlib
import shutil
import warnings

import processes
import pytest
import torch
import transformers
from oracle import relative_error
from run_results import steps_of, weights_of
from tiny_models import shrink
from trainers import ALONE
from transformers.models.auto import modeling_auto

from lambertloss.errors import UserError
from lambertloss.sampling import Request, TransformersSampler
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.loop import train
from lambertloss.trainer.model import architectures
from lambertloss.trainer.model.packing import Pair
from lambertloss.trainer.model.policy import Policy
from lambertloss.trainer.output.export import check_export, export_model

# They are longer than every window and chunk below.
PAIRS = [Pair([5, 6, 7], [8, 9, 10]), Pair([5, 6, 7], [*range(20, 31)]), Pair([*range(40, 50)], [9, 4])]
WINDOWS = (
    "sliding_window",
    "attention_chunk_size",
    "window_size",
    "sliding_window_size",
    "attention_window_size",
    "floor_scale",
)
OTHER_SIZES = {"head_dim": 16, "num_key_value_heads": 2, "num_experts_per_tok": 2, "vocab_size_per_layer_input": 120}
OTHER_SIZES |= {
    "mamba_d_ssm": 64,
    "mamba_n_heads": 4,
    "mamba_d_head": 16,
    "mamba_chunk_size": 4,
    "num_kv_shared_layers": 0,
}
LONG_ROPE = {
    "rope_type": "longrope",
    "rope_theta": 1e4,
    "original_max_position_embeddings": 8,
    "factor": 4.0,
    "partial_rotary_factor": 1.0,
}
LONG_ROPE |= {"short_factor": [1.0] * 8, "long_factor": [3.0] * 8}


def with_two_layers(config):
    """Of different kinds if it has them, and with windows that a short text passes."""
    for own in {id(own): own for own in (config, config.get_text_config())}.values():
        if getattr(own, "is_heterogeneous", False):
            own.per_layer_config = None
        layers = getattr(own, "num_hidden_layers", None)
        for key, value in list(vars(own).items()):
            if isinstance(value, list) and len(value) == layers and (layers > 2):
                setattr(own, key, [value[0], next((item for item in value if item != value[0]), value[0])])
        for key in WINDOWS:
            if key in vars(own) and (getattr(own, key) is not None or key == "sliding_window"):
                setattr(own, key, 4)
        if hasattr(own, "use_sliding_window"):
            own.use_sliding_window = True
            if hasattr(own, "layer_types"):
                own.layer_types = ["full_attention", "sliding_attention"]
        for key, value in OTHER_SIZES.items():
            if key in vars(own):
                setattr(own, key, value)
        if own.model_type in ("lfm2", "lfm2_moe"):
            own.layer_types = ["conv", "full_attention"]
        if getattr(own, "rotary_dim", None):
            own.rotary_dim = 8
    return shrink(config)


def own_logprobs(model, pair):
    ids = torch.tensor([pair.prompt + pair.completion])
    logits = model(input_ids=ids[:, :-1], use_cache=False).logits[0, len(pair.prompt) - 1 :]
    return logits.double().log_softmax(-1).gather(1, torch.tensor(pair.completion)[:, None])[:, 0]


def build(family, folder, tokenizer, **changes):
    """Saves it with lively weights, and loads it with eager attention. None if it does not run at this size."""
    with contextlib.suppress(Exception):
        config = with_two_layers(transformers.AutoConfig.for_model(family))
        config.update(changes)
        loader = architectures.loader_of(config)
        with torch.device("meta"):
            if sum(p.numel() for p in loader.from_config(config).parameters()) > 2e7:
                return None
        model = loader.from_config(config).float()
        for parameter in model.parameters():
            parameter.detach().add_(torch.randn_like(parameter), alpha=0.15)
        model.save_pretrained(folder)
        shutil.copytree(
            tokenizer, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*config.json", "*.safetensors")
        )
        shutil.copy(f"{tokenizer}/tokenizer_config.json", folder)
        model = loader.from_pretrained(folder, attn_implementation="eager", dtype=torch.float32)
        total = sum(own_logprobs(model, pair).sum() for pair in PAIRS)
        total.backward()
        return model if total.isfinite() else None
    return None


def faults_of(model, folder, **settings):
    """And whether the trainer packed it."""
    policy = Policy(Recipe(model=str(folder), activation_checkpointing=True, **settings), ALONE)
    logprobs = policy.forward(PAIRS)[0].logprobs
    logprobs.sum().backward()
    errors = {"logprobs": relative_error(logprobs, torch.cat([own_logprobs(model, pair) for pair in PAIRS]))}
    ours = dict(policy.model.named_parameters())
    gradients = [
        (ours[name].grad, p.grad) for name, p in model.named_parameters() if p.grad is not None and p.grad.any()
    ]
    errors["gradients"] = (
        relative_error(*(torch.cat([g.flatten() for g in side]) for side in zip(*gradients, strict=True))) / 10
    )

    sampler, requests = TransformersSampler(policy), [Request(pair.prompt, seed) for seed, pair in enumerate(PAIRS)]
    sampler.load_weights([])
    drawn = sampler.generate(requests, max_new_tokens=7, temperature=1.0)
    with torch.no_grad():  # each token given just those before it
        expected = [
            own_logprobs(model, Pair(request.prompt + tokens[:count], [token]))
            for request, (tokens, _) in zip(requests, drawn, strict=True)
            for count, token in enumerate(tokens)
        ]
    errors["samples"] = (torch.tensor([x for c in drawn for x in c.logprobs]) - torch.cat(expected)).abs().max() / 10

    check_export(policy)
    export_model(folder, policy)
    exported = type(model).from_pretrained(folder / "model").state_dict()
    errors["export"] = float(any(not torch.equal(exported[name], value) for name, value in model.state_dict().items()))

    adapted = Policy(Recipe(model=str(folder), lora_rank=2), ALONE)
    for parameter in adapted.model.parameters():
        parameter.detach().add_(torch.randn_like(parameter), alpha=0.01 * parameter.requires_grad)
    trained = [parameter for parameter in adapted.model.parameters() if parameter.requires_grad]
    logprobs = adapted.forward(PAIRS[:1])[0].logprobs
    for parameter, gradient in zip(
        trained, torch.autograd.grad(logprobs.sum(), trained, allow_unused=True), strict=True
    ):
        parameter.detach().mul_(gradient is not None)  # training would have left it alone
    export_model(folder, adapted)
    errors["merging"] = relative_error(
        own_logprobs(type(model).from_pretrained(folder / "model", attn_implementation="eager"), PAIRS[0]),
        logprobs.double(),
    )
    return {kind: error for kind, error in errors.items() if not error < 1e-4}, policy.is_packed


@pytest.mark.parametrize(
    ("family", "changes", "is_packed"),
    [
        ("qwen3", {}, True),
        ("phi3", {}, True),
        ("phi3", {"rope_parameters": LONG_ROPE, "original_max_position_embeddings": 8}, False),
        ("gemma4_text", {"per_layer_config": {1: {"head_dim": 32}}}, False),
        ("gemma2", {"attn_logit_softcapping": 0.5}, False),
        *(
            (family, {}, False)
            for family in ("gpt_oss", "llama4_text", "bart", "falcon", "qwen3_5_text", "lfm2", "llava")
        ),
    ],
)
def test_a_model_is_packed_only_where_that_is_right(tiny_task, tmp_path, caplog, family, changes, is_packed):
    model = build(family, tmp_path, tiny_task["model"], **changes)
    assert faults_of(model, tmp_path) == ({}, is_packed) and ("runs alone" in caplog.text) != is_packed
    assert "whole pass" not in caplog.text


def test_the_check_at_the_start_sees_what_the_list_misses(tiny_task, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(architectures, "PACKED", {"lfm2"})
    model = build("lfm2", tmp_path, tiny_task["model"])
    assert faults_of(model, tmp_path) == ({}, False) and "packing moves its logprobs" in caplog.text


def test_a_model_that_sees_later_tokens_is_refused(tiny_task, tmp_path):
    with pytest.raises(UserError, match="see later ones"):
        faults_of(build("megatron-bert", tmp_path, tiny_task["model"]), tmp_path)


def train_on_each(world, runs):
    for settings in runs:
        train(Recipe(**settings), world)


@pytest.mark.slow
def test_hybrids_experts_and_towers_train_on_two_ranks_as_on_one(tiny_task, tmp_path):
    runs = {1: [], 2: []}
    for family, lora_rank in (("qwen3_next", 4), ("llava", 0)):
        build(family, tmp_path / family, tiny_task["model"])
        settings = tiny_task | {"model": str(tmp_path / family), "lora_rank": lora_rank, "adam_eps": 1e-3}
        settings |= {"steps": 2, "lag": 2, "max_new_tokens": 3, "activation_checkpointing": True}
        for ranks in runs:
            runs[ranks].append(settings | {"output_dir": str(tmp_path / f"{family}-{ranks}")})
    train_on_each(ALONE, runs[1])
    processes.run(train_on_each, runs[2], ranks=2)
    for one, two in zip(*runs.values(), strict=True):
        assert all(line["mismatch"] < 1e-4 < line["grad_norm"] for line in steps_of(two["output_dir"]))
        torch.testing.assert_close(weights_of(one["output_dir"]), weights_of(two["output_dir"]), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_no_architecture_is_wrong_or_crashes(tiny_task, tmp_path):
    warnings.simplefilter("ignore")
    packed, alone, refused, wrong = set(), set(), {}, {}
    for family in modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        if (model := build(family, tmp_path / family, tiny_task["model"])) is None:
            continue
        try:
            wrong[family], is_packed = faults_of(model, tmp_path / family)
            (packed if is_packed else alone).add(family)
        except UserError as error:
            refused[family] = str(error)
    print(f"{len(packed)} packed, {len(alone)} alone, refused: {refused}")
    assert not {family: faults for family, faults in wrong.items() if faults}
    assert len(packed | alone) >= 110 and architectures.PACKED - packed <= {"gemma2"}  # by flash-attn

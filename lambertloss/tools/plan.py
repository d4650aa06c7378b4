"""Memory a GPU in each phase, modelled with no GPU and no weights.

Activations come from tracing the trainer's own forward and backward pass on fake tensors. Parameters, optimiser
state and FSDP's buffers are counted.
"""

import copy
import weakref
from typing import Any, NamedTuple

import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers import AutoConfig, AutoModelForCausalLM, Qwen3Config

from lambertloss.integrations.hf import fuse_head
from lambertloss.kernels.interface import row_slots
from lambertloss.sampling.vllm_setup import longest_sequence
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.lora import add_adapters
from lambertloss.trainer.model.model_files import resolve
from lambertloss.trainer.model.packing import PACKED_SDPA, Pair, pack, split_by_budget
from lambertloss.trainer.model.policy import (
    compute_dtype,
    decoder_layers,
    load_pretrained,
    needs_fsdp,
    prepare_for_training,
)

GIB = 2**30
RESERVE = 4 * GIB  # the CUDA context, NCCL, a sleeping vLLM, and fragmentation
KERNEL_SCRATCH = 256 << 20
# The shipped recipes' models, so that they can be planned offline: hidden size, MLP size, layers, heads, tied head.
QWEN3_SIZES = {"Qwen/Qwen3-8B": (4096, 12_288, 36, 32, False), "Qwen/Qwen3-0.6B": (1024, 3072, 28, 16, True)}


class Plan(NamedTuple):
    parameters: int
    micro_batch_tokens: int
    cached_tokens: int  # that the sampler has room for
    phases: dict[str, int]  # bytes


class _Plan(Plan):
    """With what `describe` also says. It still unpacks as the four."""

    longest: int  # tokens of a full sequence
    drawn: int  # sequences that a rank draws at a time; 0 with servers
    overrun: str  # how a sequence can pass the model's positions, if it can


class _LiveBytes(TorchDispatchMode):
    def __init__(self, existing: list[torch.Tensor]) -> None:
        super().__init__()
        self.seen = weakref.WeakSet(tensor.untyped_storage() for tensor in existing)
        self.live = self.peak = 0

    def _change(self, size: int) -> None:
        self.live += size
        self.peak = max(self.peak, self.live)

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **kwargs or {})
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)):
            if storage not in self.seen:
                self.seen.add(storage)
                self._change(storage.nbytes())
                weakref.finalize(storage, self._change, -storage.nbytes())
        return result


def _config(name: str) -> Any:
    if name not in QWEN3_SIZES:
        return load_pretrained(AutoConfig, name)
    keys = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "tie_word_embeddings")
    return Qwen3Config(
        **dict(zip(keys, QWEN3_SIZES[name], strict=True)),
        num_key_value_heads=8,
        head_dim=128,
        vocab_size=151_936,
        max_position_embeddings=40_960,
    )


def _with_fake_tensors(model: Any) -> Any:
    fakes: dict[int, Any] = {id(b): torch.empty(b.shape, dtype=b.dtype) for b in model.buffers()}
    fakes |= {
        id(p): torch.nn.Parameter(torch.empty(p.shape, dtype=p.dtype), p.requires_grad) for p in model.parameters()
    }
    return copy.deepcopy(model, fakes)


def _activations(model: Any, inputs: dict[str, Any], *, fused: bool) -> int:
    """The peak of one pass, with the embeddings' and head's gradients but without the layers'."""
    inputs = dict(inputs)
    with _LiveBytes([*model.parameters(), *model.buffers()]) as tracker:
        if fused:
            logprobs = model(**inputs).logprobs
        else:
            targets = inputs.pop("targets")
            logprobs = model(**inputs, use_cache=False).logits.float().log_softmax(-1).gather(-1, targets[..., None])
        logprobs.sum().backward()
    model.zero_grad()
    return tracker.peak


def _head_scratch(recipe: Recipe, tokens: int, hidden_size: int, vocab: int) -> int:
    scratch = KERNEL_SCRATCH + 4 * tokens * hidden_size
    if recipe.gradient != "exact":
        scratch += int(8 * tokens / recipe.eps)
    if recipe.gradient != "exact" and not recipe.lora_rank:
        scratch += 12 * row_slots(tokens, vocab, "triton") * vocab
    if recipe.logits != "exact":
        scratch += (tokens + vocab) * hidden_size  # both operands in 8 bits
    return scratch


def _fullest_pass(recipe: Recipe, gpus: int, prompt: int, completion: int) -> tuple[list[Pair], bool]:
    """Of full-length groups, and whether a rank's step has no other pass."""
    groups = -(-recipe.prompts_per_step // gpus)
    pairs = [Pair([group] * prompt, [0] * completion) for group in range(groups) for _ in range(recipe.group_size)]
    batches = split_by_budget(pairs, recipe.micro_batch_tokens, share_prompts=True)
    fullest = [pairs[index] for index in max(batches, key=len)]
    if len(fullest) == len(pairs):
        return fullest, True
    # Shorter completions can fill what whole ones leave of the budget.
    for length in range(completion, 0, -max(1, completion // 16)):
        filled = [*fullest, Pair(fullest[-1].prompt, [0] * length)]
        if len(split_by_budget(filled, recipe.micro_batch_tokens, share_prompts=True)) == 1:
            return filled, False
    return fullest, False


def make_plan(recipe: Recipe, gpus: int, gpu_bytes: int) -> Plan:
    if recipe.model not in QWEN3_SIZES:
        recipe, _ = resolve(recipe)
    config, dtype = _config(recipe.model), compute_dtype(recipe, "cuda")
    config.pad_token_id = None  # GPT-2 would look for it among the ids, and fake tensors have no values
    asked = recipe.max_prompt_tokens + recipe.max_new_tokens
    length = longest_sequence(recipe, config)
    completion = min(recipe.max_new_tokens, length - 1)
    longest = Pair([0] * (length - completion), [0] * completion)
    sequences = -(-recipe.prompts_per_step // gpus) * recipe.group_size
    pairs, one_pass = _fullest_pass(recipe, gpus, len(longest.prompt), completion)
    inputs, _ = pack(pairs, torch.device("cpu"), share_prompts=True)
    room, scored = inputs["input_ids"].numel(), inputs["targets"].numel()

    with torch.device("meta"):  # PEFT cannot move fake tensors
        model = AutoModelForCausalLM.from_config(config, dtype=dtype, attn_implementation=PACKED_SDPA)
        if recipe.lora_rank:
            add_adapters(model, recipe)
    with FakeTensorMode(allow_non_fake_inputs=True):
        model = _with_fake_tensors(model)
        prepare_for_training(model, recipe)
        fuse_head(model, gradient=recipe.gradient, eps=recipe.eps, backend="torch")
        layers = [list(layer.parameters()) for layer in decoder_layers(model)]
        for parameter in (parameter for layer in layers for parameter in layer if parameter.requires_grad):
            parameter.register_post_accumulate_grad_hook(lambda parameter: setattr(parameter, "grad", None))
        activations = {fused: _activations(model, inputs, fused=fused) for fused in (True, False)}

    total, size, text = sum(p.numel() for p in model.parameters()), dtype.itemsize, config.get_text_config()
    layer_sizes = [sum(p.numel() for p in layer) for layer in layers]
    layer, root = max(layer_sizes, default=0), total - sum(layer_sizes)
    sharded = needs_fsdp(recipe, gpus, torch.float32, dtype)
    trained = sum(p.numel() for p in model.parameters() if p.requires_grad)
    shard = 0 if recipe.cpu_offload else 4 * trained // gpus  # one float32 copy
    frozen = 0 if recipe.cpu_offload else size * (total - trained) // gpus
    resting = frozen + 3 * shard  # master weights and AdamW's two moments
    scratch = _head_scratch(recipe, scored, text.hidden_size, text.vocab_size)
    activations[True] += min(scratch, 8 * scored * text.vocab_size)

    def training(fused: bool) -> int:
        if not sharded:
            # With one pass a step, the layers' gradients appear only as the activations go.
            return resting + (max(activations[fused], shard) if one_pass else shard + activations[fused])
        # Gathered: the embeddings and head, a layer, and the next one twice.
        if recipe.lora_rank:  # with next to no gradients, the peak may be the first gathering, which is copied once
            return resting + shard + size * root + max(3 * size * layer + activations[fused], size * root)
        # In flight: a layer's gradient, also in float32.
        passing = size * (root + 4 * layer) + 4 * layer + activations[fused]
        return resting + shard + max(passing, (size + 4) * root + 4 * root // gpus)

    head_size = getattr(text, "head_dim", None) or text.hidden_size // text.num_attention_heads
    per_token = (
        2 * text.num_hidden_layers * getattr(text, "num_key_value_heads", text.num_attention_heads) * head_size * size
    )
    drawn = sequences * (recipe.lag if recipe.lag_schedule == "window" and recipe.lag else 1)
    beside_sampler = resting - 2 * shard * recipe.offload_optimizer
    weights = size * total if sharded or recipe.sampler == "vllm" else 0
    if recipe.sampler == "vllm-server":
        weights = sampler = cached = drawn = 0
        beside_sampler = resting
    elif recipe.sampler == "vllm":
        sampler = max(int(recipe.vllm_memory * gpu_bytes), weights + 2 * GIB + per_token * longest.length)
        cached = (sampler - weights - 2 * GIB) // per_token  # 2 GiB: its activations and graphs
    else:
        cached = min(recipe.sampler_batch, sequences * (recipe.lag + 1)) * longest.length
        sampler = weights + per_token * cached
    largest = max(p.numel() for p in model.parameters())
    phases = {
        "sampling": beside_sampler + sampler,
        "sync": beside_sampler + weights + 2 * size * largest * sharded,
        "training": training(fused=True),
        "training without the fused head": training(fused=False),
    }
    plan = _Plan(total, room, cached, phases)
    plan.longest, plan.drawn, plan.overrun = longest.length, drawn, ""
    if length < asked:
        plan.overrun = f"max_prompt_tokens + max_new_tokens is {asked:,}, and the model has {length:,} positions"
    return plan


def _verdict(plan: Plan, fits: bool) -> list[str]:
    lines = []
    if isinstance(plan, _Plan) and plan.drawn:
        held = min(plan.cached_tokens // plan.longest, plan.drawn)
        lines.append(
            f"The cache holds {held:,} full-length sequences of the {plan.drawn:,} that a rank draws at a time."
        )
    if isinstance(plan, _Plan) and plan.overrun:
        lines.append(
            f"The lengths do not fit the model: {plan.overrun}. Completions of long prompts would be cut off there; "
            "lower one of the two."
        )
    elif fits:
        lines.append("The recipe fits.")
    if not fits:
        lines.append(
            "The recipe does not fit: add GPUs, lower micro_batch_tokens or vllm_memory, "
            "or turn on activation_checkpointing, offload_optimizer or cpu_offload."
        )
    return lines


def describe(plan: Plan, gpus: int, gpu_bytes: int) -> str:
    fitting = {phase: size + RESERVE <= gpu_bytes for phase, size in plan.phases.items()}
    lines = [
        f"Modelled, not measured: {plan.parameters / 1e9:.2f}B parameters on {gpus} x {gpu_bytes / GIB:g} GiB, "
        f"micro-batches of {plan.micro_batch_tokens:,} tokens, a sampler cache of {plan.cached_tokens:,} tokens.\n",
        f"| phase | GiB a GPU | with {RESERVE // GIB} GiB in reserve |\n|---|---|---|",
        *(
            f"| {phase} | {size / GIB:.1f} | {'fits' if fitting[phase] else 'too large'} |"
            for phase, size in plan.phases.items()
        ),
        "",
        *_verdict(plan, fits=all(fitting[phase] for phase in ("sampling", "sync", "training"))),
    ]
    return "\n".join(lines)

"""The activations of a pass, from tracing the trainer's own forward and backward pass on fake tensors."""

import contextlib
import copy
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lambertloss.errors import UserError
from lambertloss.fusing.attach import fuse
from lambertloss.sampling.truncation import for_training
from lambertloss.trainer.config import Recipe
from lambertloss.trainer.model.attention import PACKED_SDPA
from lambertloss.trainer.model.layers import decoder_layers, prepare_for_training
from lambertloss.trainer.model.packing import Pair, pack, split_by_budget

_TRACED_LAYERS = 3  # the first, which may need no gradient of its input; one that stands for the rest; and the last


def fullest_pass(recipe: Recipe, gpus: int, prompt: int, completion: int) -> tuple[list[Pair], bool]:
    """Of full-length groups, and whether a rank's step has no other pass."""
    groups = -(-recipe.prompts_per_step // gpus)
    pairs = [Pair([group] * prompt, [0] * completion) for group in range(groups) for _ in range(recipe.group_size)]
    batches = split_by_budget(pairs, recipe.micro_batch_tokens)
    fullest = [pairs[index] for index in max(batches, key=len)]
    if len(fullest) == len(pairs):
        return fullest, True
    # Shorter completions can fill what whole ones leave of the budget.
    for length in range(completion, 0, -max(1, completion // 16)):
        filled = [*fullest, Pair(fullest[-1].prompt, [0] * length)]
        if len(split_by_budget(filled, recipe.micro_batch_tokens)) == 1:
            return filled, False
    return fullest, False


def kept_tokens(recipe: Recipe, config: Any) -> int:
    """The most in a set that the trainer scores within, or 0 where it takes the whole vocabulary."""
    return min(for_training(recipe.top_k, recipe.top_p).top_k, config.get_text_config().vocab_size)


class LiveBytes(TorchDispatchMode):
    """`summed_in_place`: the shape of a tied weight. Autograd adds its gradients in place, but not under a trace."""

    def __init__(self, existing: list[torch.Tensor], summed_in_place: torch.Size | None = None) -> None:
        super().__init__()
        self.summed_in_place = summed_in_place
        self.seen = weakref.WeakSet(tensor.untyped_storage() for tensor in existing)
        self.live = self.peak = 0

    def change(self, size: int) -> None:
        self.live += size
        self.peak = max(self.peak, self.live)

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if operator is torch.ops.aten.add.Tensor and getattr(args[0], "shape", ()) == self.summed_in_place:
            return args[0]
        result = operator(*args, **kwargs or {})
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)):
            if storage not in self.seen:
                self.seen.add(storage)
                self.change(storage.nbytes())
                weakref.finalize(storage, self.change, -storage.nbytes())
        return result


def _with_fake_layers(model: Any, *, few: bool) -> tuple[Any, int]:
    """A copy with fake tensors, and the number of layers that it lacks."""
    swaps: dict[int, Any] = {}
    layers, left_out = decoder_layers(model), 0
    for stack in model.modules():
        if few and isinstance(stack, nn.ModuleList) and list(stack) == layers and len(layers) > _TRACED_LAYERS:
            swaps[id(stack)], left_out = nn.ModuleList(), len(layers) - _TRACED_LAYERS
            kept, short = [layers[0], *layers[1 - _TRACED_LAYERS :]], swaps[id(stack)]
    swaps |= {id(b): torch.empty(b.shape, dtype=b.dtype) for b in model.buffers()}
    swaps |= {id(p): nn.Parameter(torch.empty(p.shape, dtype=p.dtype), p.requires_grad) for p in model.parameters()}
    if left_out:
        short.extend(copy.deepcopy(kept, swaps))
    return copy.deepcopy(model, swaps), left_out


def _stand_in_for(left_out: int, layers: list[nn.Module], tracker: LiveBytes) -> None:
    """What the middle layer keeps is counted again for each missing one, until the last has had its backward pass."""
    before = 0

    def note(*_: Any) -> None:
        nonlocal before
        before = tracker.live

    def add(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if inputs[0].requires_grad:
            extra = left_out * (tracker.live - before)
            tracker.change(extra)
            inputs[0].register_hook(lambda _: tracker.change(-extra))
        for hook in hooks:  # checkpointing calls the layers again
            hook.remove()

    hooks = [layers[1].register_forward_pre_hook(note), layers[2].register_forward_pre_hook(add)]


def _trace(model: Any, recipe: Recipe, pairs: list[Pair], *, fused: bool, backward: bool, few: bool) -> int:
    inputs, _ = pack(pairs, torch.device("cpu"))
    if model.config._attn_implementation != PACKED_SDPA:  # then there is one sequence
        del inputs["packed_layout"], inputs["position_ids"], inputs["logits_to_keep"]
        inputs["targets"] = inputs["input_ids"]
    with FakeTensorMode(allow_non_fake_inputs=True), torch.set_grad_enabled(backward):
        model, left_out = _with_fake_layers(model, few=few)
        prepare_for_training(model, recipe)
        if fused:
            fuse(model, {"gradient": recipe.gradient, "eps": recipe.eps, "backend": "torch"})
        layers = decoder_layers(model)
        for parameter in (parameter for layer in layers for parameter in layer.parameters() if parameter.requires_grad):
            parameter.register_post_accumulate_grad_hook(lambda parameter: setattr(parameter, "grad", None))
        with LiveBytes([*model.parameters(), *model.buffers()], model.get_output_embeddings().weight.shape) as tracker:
            if left_out:
                _stand_in_for(left_out, layers, tracker)
            if fused and (kept := kept_tokens(recipe, model.config)):
                inputs["support"] = torch.empty((*inputs["targets"].shape, kept), dtype=torch.long)
            if fused:
                logprobs = model(**inputs).logprobs
            else:
                targets = inputs.pop("targets")[..., None]
                logprobs = model(**inputs, use_cache=False).logits.float().log_softmax(-1).gather(-1, targets)
            if backward:
                logprobs.sum().backward()
    return tracker.peak


def traced_peak(model: Any, recipe: Recipe, pairs: list[Pair], *, fused: bool = True, backward: bool = True) -> int:
    """Of one pass, with the embeddings' and head's gradients but without the layers'."""
    with contextlib.suppress(Exception):  # some layers count on their place, or on another layer's keys
        return _trace(model, recipe, pairs, fused=fused, backward=backward, few=True)
    try:
        return _trace(model, recipe, pairs, fused=fused, backward=backward, few=False)
    except UserError:
        raise
    except Exception as error:  # the model's own code
        cause = f"{recipe.model} cannot be traced without its weights ({str(error)[:200]})"
        raise UserError(f"{cause}; run a step, and read its peak_memory_mib") from error

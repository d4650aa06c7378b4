"""What makes a transformers model quicker at one token a sequence. None of it changes a value by more than rounding."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface
from transformers.cache_utils import DynamicLayer
from transformers.integrations.sdpa_attention import sdpa_attention_forward
from transformers.masking_utils import sdpa_mask

DECODING_SDPA = "lambertloss_decoding"
LARGE_WEIGHT = 1 << 17  # below this, a call's overhead outweighs its kernel


def _attend(module: Any, query: Tensor, key: Tensor, value: Tensor, mask: Any, **kwargs: Any) -> tuple[Tensor, None]:
    """Heads that share keys become the queries of one head. Under a mask, transformers would copy the keys for each."""
    sequences, heads, length, size = query.shape
    if length > 1 or heads == key.shape[1] or kwargs.get("position_bias") is not None:
        return sdpa_attention_forward(module, query, key, value, mask, **kwargs)
    folded = query.reshape(sequences, key.shape[1], -1, size)
    output = nn.functional.scaled_dot_product_attention(folded, key, value, mask, scale=kwargs.get("scaling"))
    return output.reshape(sequences, 1, heads, -1), None


AttentionInterface.register(DECODING_SDPA, _attend)
AttentionMaskInterface.register(DECODING_SDPA, sdpa_mask)


class _RoomyLayer(DynamicLayer):
    """A layer's cache with room to grow. transformers' own copies itself for each token."""

    def __init__(self, full: DynamicLayer, sequences: Tensor, room: int) -> None:
        super().__init__()
        self.__dict__.update(vars(full))
        self.buffers = []
        for states in (full.keys, full.values):
            _, heads, length, size = states.shape
            self.buffers.append(states.new_empty(len(sequences), heads, length + room, size))
            self.buffers[-1][:, :, :length] = states[sequences]
        self._show(len(sequences), length)

    def _show(self, sequences: int, length: int) -> None:
        self.keys, self.values = (buffer[:sequences, :, :length] for buffer in self.buffers)

    def update(self, key_states: Tensor, value_states: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        start = self.keys.shape[2]
        self._show(len(self.keys), start + key_states.shape[2])
        self.keys[:, :, start:] = key_states
        self.values[:, :, start:] = value_states
        return self.keys, self.values

    def reorder_cache(self, kept: Tensor) -> None:
        """Only sequences that change their place are copied."""
        moved = (kept != torch.arange(len(kept), device=kept.device)).nonzero()[:, 0]
        for states in (self.keys, self.values):
            states[moved] = states[kept[moved]]
        self._show(len(kept), self.keys.shape[2])


def spread_cache(cache: Any, sequences: Tensor, room: int) -> None:
    """Gives each sequence the cache of its prompt, with room for more tokens."""
    for index, layer in enumerate(cache.layers):
        if type(layer) is DynamicLayer and layer.get_seq_length():
            cache.layers[index] = _RoomyLayer(layer, sequences, room)
        else:
            layer.reorder_cache(sequences)


def fewest_moves(going: list[bool]) -> list[int]:
    """The sequences that go on, in an order that fills each hole with one of the last."""
    count = sum(going)
    last = (sequence for sequence in range(count, len(going)) if going[sequence])
    return [sequence if going[sequence] else next(last) for sequence in range(count)]


@contextlib.contextmanager
def without_cudnn_attention() -> Iterator[None]:
    """torch prefers it on H100 and B200, where it builds a plan for each new shape. Here nearly every shape is new."""
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(was_enabled)


def _by_onednn(layer: nn.Linear, input: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(input, layer.weight, layer.bias, "none", [], "")


@contextlib.contextmanager
def small_batch_kernels(model: nn.Module) -> Iterator[None]:
    """On a CPU, torch sends float32 products to its BLAS, which can take twice as long as oneDNN over a few tokens."""
    layers = [
        layer
        for layer in model.modules()
        if type(layer) is nn.Linear and "forward" not in vars(layer) and torch.backends.mkldnn.is_available()
        if layer.weight.is_cpu and layer.weight.dtype == torch.float32 and layer.weight.numel() >= LARGE_WEIGHT
    ]
    for layer in layers:
        vars(layer)["forward"] = functools.partial(_by_onednn, layer)
    try:
        yield
    finally:
        for layer in layers:
            del layer.forward

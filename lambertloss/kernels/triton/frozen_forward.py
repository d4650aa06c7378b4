"""The forward pass of a frozen head. It also forms q @ W, so that the backward pass needs no matmul.

The logsumexp is not known until the last slab, so q is taken against the largest logit so far. The sums are scaled down
whenever that rises.
"""

import triton
from torch import Tensor

from lambertloss import kernels
from lambertloss.kernels.interface import LOWEST_LOGIT, Head, Held, blank_stats, gap_dtype
from lambertloss.kernels.triton import configs, projection
from lambertloss.kernels.triton.logit_gradient import add_product, write_gradient
from lambertloss.kernels.triton.projection import TOP, merge_tiles, new_parts, project_slab, tile_rows
from lambertloss.kernels.triton.tiles import counting_first, is_ready, on_device, reordered, slab_of

LARGEST_MASS = 2.0**14  # float16 has little room below 1


def frozen_forward(head: Head) -> tuple[Tensor, Tensor]:
    order, stats = counting_first(head), blank_stats(head.hidden)
    if len(order) > 128:  # BLAS cannot skip tokens by itself
        order = order[: len(order) - int(*kernels.read((head.targets < 0).sum()))]
    rest_gradient = stats.new_zeros(head.hidden.shape)
    length = projection.SPAN // (4 if is_ready(head) else 2)  # each span copies a weight that is not ready
    with on_device(head.hidden):
        for first in range(0, len(order), length):
            tokens = order[first : first + length]
            own_stats, sums = _of_span(reordered(head, tokens))
            stats.index_copy_(1, tokens, own_stats)
            rest_gradient.index_copy_(0, tokens, sums[:, : head.hidden.shape[1]])
    return stats, rest_gradient


def _of_span(head: Head) -> tuple[Tensor, Tensor]:
    (tokens, padded_size), tile = head.hidden.shape, tile_rows(head)
    parts, dtype = new_parts(head, tokens), gap_dtype(head, "triton")
    room = parts.shape[2]
    most_tiles = configs.SLAB_BYTES // (max(room, padded_size) * dtype.itemsize * tile)
    tiles = triton.cdiv(parts.shape[1], triton.cdiv(parts.shape[1], max(most_tiles, 1)))
    gaps, buffer = parts.new_empty((tiles, room, tile), dtype=dtype), head.hidden.new_empty((room, tiles * tile))

    # As stats whose logsumexp is the largest logit so far, and a gradient that reaches only that.
    so_far, upstream = parts.new_zeros((tokens, 3)), parts.new_zeros((tokens, 3))
    tops, scales = so_far[:, 1].fill_(LOWEST_LOGIT), LARGEST_MASS / (head.logit_scale * head.inverse_temperature)
    upstream[:, 1] = scales
    sums = parts.new_empty((tokens, padded_size))
    for first in range(0, parts.shape[1], tiles):
        start, own_parts = first * tile, parts[:, first : first + tiles]
        slab = slab_of(head, slice(start, start + tiles * tile))
        project_slab(slab, start, own_parts, gaps)
        held = Held(gaps, own_parts[TOP.value, :, :tokens])
        higher = tops.maximum(held.tops.amax(0))
        if first:
            sums *= (tops - higher).exp_()[:, None]
        tops.copy_(higher)
        add_product(sums, write_gradient(buffer, slab, start, so_far, upstream, held), slab.weight, beta=int(first > 0))

    stats = merge_tiles(head, parts)
    sums *= ((tops - stats[1]).exp_() / scales)[:, None]
    return stats, sums.masked_fill_(head.targets[:, None] < 0, 0)

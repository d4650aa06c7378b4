"""The Triton back end's part of a divergence. kernels/divergence/formulas.py states the maths."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from lambertloss.kernels.divergence.interface import Comparison, Totals
from lambertloss.kernels.interface import Head, Sample, Screen, blank_stats
from lambertloss.kernels.triton import configs, logit_gradient
from lambertloss.kernels.triton.chunk import Chunk, in_whole_tiles
from lambertloss.kernels.triton.projection import LOGSUMEXP, TOP, new_parts, project_tokens
from lambertloss.kernels.triton.tiles import (
    INTERPRETED,
    LOG_UNIT,
    floored,
    logs_as_words,
    on_device,
    rounded,
    slope,
)

MIXTURE_BYTES = 2
TILE = 256  # rows: a whole number of any projection's tiles
LEAST_MIXTURE = tl.constexpr(1e-30)


@triton.jit
def _expm1(x):
    """For x <= 0."""
    series = x + x * x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040))))))
    return tl.where(x > -0.35, series, tl.exp(x) - 1)


@triton.jit
def _log1p(x):
    """For x <= 0."""
    y = x / (x + 2)
    square = y * y
    series = y * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9)))))
    return tl.where(x > -0.3, series, tl.log(1 + x))


@triton.jit
def _times(mass, x):
    return mass * tl.where(mass == 0, 0.0, x)


@triton.jit
def _shares(log_s, log_t, teacher_share, KIND: tl.constexpr):
    """s, t, the value and the pull."""
    ratio = tl.where(log_s == log_t, 0.0, log_s) - tl.where(log_s == log_t, 0.0, log_t)
    student_leads, gap = ratio > 0, -tl.abs(ratio)
    high, drop = tl.exp(tl.where(student_leads, log_s, log_t)), _expm1(floored(gap))
    low = high * tl.exp(gap)
    s, t = tl.where(student_leads, high, low), tl.where(student_leads, low, high)
    excess = high * tl.where(student_leads, drop, -drop)
    if KIND == "reverse_kl":
        pull = _times(s, ratio)
        value = pull + excess
    elif KIND == "forward_kl":
        value, pull = -_times(t, ratio) - excess, -excess
    else:
        low_share = tl.where(student_leads, teacher_share, 1 - teacher_share)
        log_mixture = _log1p(low_share * drop)
        of_high, of_low = (low_share - 1) * high * log_mixture, low_share * _times(low, gap - log_mixture)
        value, pull = of_high + of_low, tl.where(student_leads, of_high, of_low)
    return s, t, value, pull


@triton.jit(do_not_specialize=["tokens", "vocab", "stride_part"])
def compare_kernel(
    student_ptr, teacher_ptr, centres_ptr, weights_ptr, totals_ptr, gaps_ptr, parts_ptr,
    tokens, vocab, stride_ln, teacher_share, stride_part, stride_tile,
    KIND: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr,
):  # fmt: skip
    """totals[6, tiles, tokens] gets each tile's. gaps and parts get the mixture, as the projection would leave it."""
    tile = tl.program_id(1)
    own = tl.program_id(0) * BLOCK_N + tl.arange(0, BLOCK_N)
    safe, within = tl.minimum(own, tokens - 1), tl.arange(0, BLOCK_V)[None, :]
    cells, inside = safe.to(tl.int64)[:, None] * stride_ln + tile * BLOCK_V + within, tile * BLOCK_V + within < vocab
    log_s = tl.where(inside, tl.load(student_ptr + cells), float("-inf")) - tl.load(centres_ptr + 2 * safe)[:, None]
    log_t = tl.where(inside, tl.load(teacher_ptr + cells), float("-inf")) - tl.load(centres_ptr + 2 * safe + 1)[:, None]
    s, t, value, pull = _shares(log_s, log_t, teacher_share, KIND)
    weights = 1.0
    if weights_ptr is not None:
        weights = tl.where(inside, tl.load(weights_ptr + cells), 0.0)
    mixture = 0.5 * (s + t)
    largest = tl.max(mixture, 1)

    out_ptrs, step = totals_ptr + tile * tokens + own, tl.num_programs(1) * tokens
    tl.store(out_ptrs, tl.sum(weights * s, 1), mask=own < tokens)
    tl.store(out_ptrs + step, tl.sum(weights * t, 1), mask=own < tokens)
    tl.store(out_ptrs + 2 * step, tl.sum(weights * value, 1), mask=own < tokens)
    tl.store(out_ptrs + 3 * step, tl.sum(weights * pull, 1), mask=own < tokens)
    tl.store(out_ptrs + 4 * step, -tl.sum(weights * _times(s, log_s), 1), mask=own < tokens)
    tl.store(out_ptrs + 5 * step, largest, mask=own < tokens)
    if gaps_ptr is not None:
        top = tl.log(tl.maximum(largest, LEAST_MIXTURE))
        gaps = tl.where(mixture > LEAST_MIXTURE, tl.log(tl.maximum(mixture, LEAST_MIXTURE)) - top[:, None], -87.0)
        held = gaps.to(tl.float16)
        tl.store(gaps_ptr + (tile.to(tl.int64) * stride_tile + own[:, None]) * BLOCK_V + within, held)
        part_ptrs = parts_ptr + tile * stride_tile + own
        tl.store(part_ptrs + LOGSUMEXP * stride_part, top + tl.log(tl.sum(tl.exp(held.to(tl.float32)), 1)))
        tl.store(part_ptrs + TOP * stride_part, top)


@triton.jit
def _factors(
    student, teacher, token, centres_ptr, means_ptr, inverse_temperature_ptr, teacher_share, logit_scale, softcap,
    KIND: tl.constexpr,
):  # fmt: skip
    """The divergence's gradient by the student's products, and the entropy's."""
    log_s = student - tl.load(centres_ptr + 2 * token)
    s, _, _, pull = _shares(log_s, teacher - tl.load(centres_ptr + 2 * token + 1), teacher_share, KIND)
    slopes = slope(student, tl.load(inverse_temperature_ptr + token), logit_scale, softcap)
    of_entropy = -_times(s, log_s + tl.load(means_ptr + 2 * token + 1))
    return slopes * (pull - s * tl.load(means_ptr + 2 * token)), slopes * of_entropy


@triton.jit(do_not_specialize=["tokens"])
def pair_gradient_kernel(
    student_ptr, teacher_ptr, centres_ptr, means_ptr, inverse_temperature_ptr, upstream_ptr, out_ptr,
    tokens, stride_ln, stride_on, teacher_share, logit_scale, softcap,
    KIND: tl.constexpr, BLOCK_N: tl.constexpr, BLOCK_V: tl.constexpr,
):  # fmt: skip
    """In whole tiles: nothing reads what it makes of the padding."""
    own = (tl.program_id(0) * BLOCK_N + tl.arange(0, BLOCK_N)).to(tl.int64)[:, None]
    safe, cols = tl.minimum(own, tokens - 1), tl.program_id(1) * BLOCK_V + tl.arange(0, BLOCK_V)[None, :]
    of_divergence, of_entropy = _factors(
        tl.load(student_ptr + safe * stride_ln + cols), tl.load(teacher_ptr + safe * stride_ln + cols), safe,
        centres_ptr, means_ptr, inverse_temperature_ptr, teacher_share, logit_scale, softcap, KIND,
    )  # fmt: skip
    grad = of_divergence * tl.load(upstream_ptr + 2 * safe) + of_entropy * tl.load(upstream_ptr + 2 * safe + 1)
    tl.store(out_ptr + own * stride_on + cols, rounded(grad, out_ptr.dtype.element_ty), mask=own < tokens)


@triton.jit
def _bits(values):
    return rounded(values, tl.bfloat16).to(tl.uint16, bitcast=True).to(tl.int32)


@triton.jit(do_not_specialize=["lines", "first", "slots"])
def weigh_kernel(
    student_ptr, teacher_ptr, centres_ptr, means_ptr, inverse_temperature_ptr, picks_ptr, logs_ptr, counts_ptr,
    begins_ptr, lines, first, slots, stride_ln, teacher_share, logit_scale, softcap,
    KIND: tl.constexpr, BLOCK_L: tl.constexpr, BLOCK_E: tl.constexpr,
):  # fmt: skip
    own = (tl.program_id(0) * BLOCK_L + tl.arange(0, BLOCK_L)).to(tl.int64)[:, None]
    if begins_ptr is None:
        line, begins = own + first, 0
    else:
        line, begins = own, tl.load(begins_ptr + own, mask=own < lines, other=0)
    lengths = tl.load(counts_ptr + line, mask=own < lines, other=0) - begins
    for start in range(0, tl.max(lengths), BLOCK_E):
        places = start + tl.arange(0, BLOCK_E)[None, :]
        cells, held = line * slots + begins + places, places < lengths
        if begins_ptr is None:
            token, row = tl.minimum(own, lines - 1), tl.load(picks_ptr + cells, mask=held, other=0)
        else:
            token, row = (tl.load(picks_ptr + cells, mask=held, other=first) - first).to(tl.int64), own
        student = tl.load(student_ptr + token * stride_ln + row, mask=held, other=float("-inf"))
        teacher = tl.load(teacher_ptr + token * stride_ln + row, mask=held, other=float("-inf"))
        of_divergence, of_entropy = _factors(
            student, teacher, token, centres_ptr, means_ptr, inverse_temperature_ptr,
            teacher_share, logit_scale, softcap, KIND,
        )  # fmt: skip
        logs = tl.load(logs_ptr + cells, mask=held, other=0)
        weights = tl.exp(((logs >> 16) - (logs << 16 >> 16)) * LOG_UNIT)
        tl.store(logs_ptr + cells, _bits(weights * of_divergence) | _bits(weights * of_entropy) << 16, mask=held)


def new_logits(like: Tensor, tokens: int, rows: int, dtype: torch.dtype = torch.float32) -> Tensor:
    room = like.new_empty((tokens, triton.cdiv(rows, TILE) * TILE), dtype=dtype)
    room[:, rows:] = 0  # the kernels read whole tiles
    return room[:, :rows]


def _with_padding(logits: Tensor) -> Tensor:
    """All that a kernel touches of room from `new_logits`."""
    return logits.as_strided((len(logits), triton.cdiv(logits.shape[1], TILE) * TILE), logits.stride())


def write_logits(head: Head, screen: Screen | None, out: Tensor) -> Tensor:
    if screen:
        screen = screen._replace(weight=in_whole_tiles(screen.weight))
        head = head._replace(hidden=screen.hidden.integers, weight=screen.weight.integers)
    with on_device(out):
        return project_tokens(head, new_parts(head, len(out)), screen=screen, logits=_with_padding(out))[1]


def _arguments(comparison: Comparison, student: Head | None = None, means: Tensor | None = None) -> dict[str, Any]:
    """What all three kernels take; and with a `student`, what `_factors` does."""
    arguments = {
        "student_ptr": _with_padding(comparison.student),
        "teacher_ptr": _with_padding(comparison.teacher),
        "centres_ptr": comparison.centres,
        "stride_ln": comparison.student.stride(0),
        "teacher_share": comparison.formula.teacher_share,
        "KIND": comparison.formula.kind,
        **configs.COMPILER,
    }
    if student is None:
        return arguments
    transform = {"logit_scale": student.logit_scale, "softcap": student.softcap or None}
    return arguments | transform | {"means_ptr": means, "inverse_temperature_ptr": student.inverse_temperature}


def _tiled(logits: Tensor) -> tuple[tuple[int, int], configs.Config]:
    """A grid and its configuration. Interpreted, a program costs the same at any size."""
    config = configs.PAIRS | {"BLOCK_V": TILE} | ({"BLOCK_N": 128} if INTERPRETED else {})
    return (triton.cdiv(len(logits), config["BLOCK_N"]), triton.cdiv(logits.shape[1], TILE)), config


def compare(comparison: Comparison, weights: Tensor | None = None, mixture: Chunk | None = None) -> Tensor:
    (tokens, vocab), (grid, config) = comparison.student.shape, _tiled(comparison.student)
    totals = comparison.student.new_empty((len(Totals._fields), grid[1], tokens))
    with on_device(totals):
        compare_kernel[grid](
            weights_ptr=None if weights is None else _with_padding(weights),
            totals_ptr=totals,
            gaps_ptr=mixture and mixture.gaps,
            parts_ptr=mixture and mixture.parts,
            tokens=tokens,
            vocab=vocab,
            stride_part=mixture and mixture.parts.stride(0),
            stride_tile=mixture and mixture.parts.stride(1),
            **_arguments(comparison),
            **config,
        )
    return torch.cat([totals[:-1].sum(1), totals[-1:].amax(1)])


class Mixture(Chunk):
    def __init__(self, head: Head, tokens: int) -> None:
        super().__init__(head, tokens)
        self.tile, shape = TILE, (triton.cdiv(len(head.weight), TILE), triton.cdiv(tokens, 128) * 128)
        self.parts = head.hidden.new_empty((4, *shape), dtype=torch.float32)
        self.gaps = head.hidden.new_zeros((*shape, TILE), dtype=torch.float16)  # the rows' picker reads whole blocks

    def compare(self, student: Head, comparison: Comparison) -> Tensor:
        self.head, self.stats = student, blank_stats(student.hidden).zero_()
        self.projected += 1
        return compare(comparison, mixture=self)


new_mixture = Mixture


def write_gradient(comparison: Comparison, student: Head, means: Tensor, upstream: Tensor, out: Tensor) -> None:
    grid, config = _tiled(out)
    with on_device(out):
        pair_gradient_kernel[grid](
            upstream_ptr=upstream,
            out_ptr=_with_padding(out),
            tokens=len(out),
            stride_on=out.stride(0),
            **_arguments(comparison, student, means),
            **config,
        )


def weigh(
    comparison: Comparison, student: Head, means: Tensor, sample: Sample, *, first: int, begins: Tensor | None
) -> None:
    lines = len(means if begins is None else begins)
    config = configs.WEIGH | ({"BLOCK_L": 256, "BLOCK_E": 256} if INTERPRETED else {})
    with on_device(means):
        weigh_kernel[(triton.cdiv(lines, config["BLOCK_L"]),)](
            picks_ptr=sample.picks,
            logs_ptr=logs_as_words(sample),
            counts_ptr=sample.counts,
            begins_ptr=begins,
            lines=lines,
            first=first,
            slots=sample.slots,
            **_arguments(comparison, student, means),
            **config,
        )


def add_product(sums: Tensor, left: Tensor, right: Tensor) -> None:
    if right.dtype != torch.float16:
        logit_gradient.add_product(sums, left, right)
        return
    # A power of two that puts the gradient at the top of float16's narrow range, for the tensor cores.
    scale = torch.exp2((14 - left.abs().amax().log2().ceil()).clamp(-100, 100))
    product = torch.empty_like(sums)
    logit_gradient.add_product(product, (left * scale).half(), right, beta=0)
    sums.addcdiv_(product, scale)

"""A chunk of tokens whose logits are held, as float16 gaps below each tile's largest, and the launches on them."""

import math
from typing import Any

import torch
import torch.nn.functional as F
import triton
from torch import Tensor

from lambertloss.kernels.interface import Head, RowDraw, Sample, Screen, TokenDraw
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.gathers import dot_lists
from lambertloss.kernels.triton.projection import SPAN, TOP, new_parts, project_tokens, tile_rows
from lambertloss.kernels.triton.row_picker import row_sampler_kernel
from lambertloss.kernels.triton.tiles import INTERPRETED, is_ready, logs_as_words, on_device, tidied
from lambertloss.kernels.triton.token_picker import correction_kernel, token_sampler_kernel


def chunk_size(head: Head) -> int:
    room = configs.CHUNK_BYTES * (1 if is_ready(head) else 2)  # each chunk copies a weight that is not ready
    return min(SPAN // 4, max(1, room // (2 * len(head.weight)) // 128) * 128)


class Chunk:
    def __init__(self, head: Head, tokens: int) -> None:
        self.size = tokens
        self.projected = 0

    def project(self, head: Head, screen: Screen | None) -> Tensor:
        self.head = operands = tidied(head)
        if screen:
            operands = operands._replace(hidden=screen.hidden.integers, weight=screen.weight.integers)
        if not self.projected:
            self.tile = tile_rows(operands)
            self.parts = new_parts(operands, self.size)
            self.gaps = self.parts.new_empty((*self.parts.shape[1:], self.tile), dtype=torch.float16)
        self.projected += 1
        with on_device(self.gaps):
            self.stats = project_tokens(operands, self.parts, self.gaps, screen)
        return self.stats

    def _along_tokens(self, draw: TokenDraw, sample: Sample) -> dict[str, Tensor | int]:
        """What the sampler and the correction both take."""
        return {
            "gaps_ptr": self.gaps,
            "parts_ptr": self.parts,
            "stats_ptr": self.stats,
            "targets_ptr": self.head.targets,
            "log_threshold_ptr": draw.log_threshold,
            "lines_ptr": draw.lines,
            "picks_ptr": sample.picks,
            "logs_ptr": logs_as_words(sample),
            "counts_ptr": sample.counts,
            "tokens": len(draw.lines),
            "slots": sample.slots,
            "stride_part": self.parts.stride(0),
            "stride_tile": self.parts.stride(1),
            "TILE": self.tile,
        }

    def sample_tokens(self, draw: TokenDraw, sample: Sample) -> None:
        tokens, tiles = len(draw.lines), len(self.gaps)
        config = configs.launch_config("token_sampler", self.gaps.device)
        config["BLOCK_T"] = 64 if INTERPRETED else config["BLOCK_T"] * 256 // self.tile  # 16 bytes a thread
        with on_device(self.gaps):
            token_sampler_kernel[(tokens,)](
                phases_ptr=draw.phases,
                visits_ptr=draw.lines.new_empty((tokens, tiles)),
                tiles=tiles,
                **self._along_tokens(draw, sample),
                **config,
            )

    def correct(self, draw: TokenDraw, sample: Sample) -> None:
        head, lines = self.head, torch.arange(len(draw.lines), device=draw.lines.device)
        # Rounded to the dtype of the hidden states, as the exact projection and the backward pass would round it.
        options: dict[str, Any] = {"hidden": head.hidden, "weight": head.weight, "round_weight": True}
        products = dot_lists(picks=sample.picks, lines=draw.lines, counts=sample.counts[draw.lines], **options)
        target_products = dot_lists(
            picks=head.targets[:, None], lines=lines, counts=(head.targets >= 0).int(), **options
        )
        with on_device(self.gaps):
            correction_kernel[(len(lines),)](
                products_ptr=products,
                target_products_ptr=target_products,
                bias_ptr=head.bias,
                inverse_temperature_ptr=head.inverse_temperature,
                vocab=len(head.weight),
                logit_scale=head.logit_scale,
                softcap=head.softcap or None,
                **self._along_tokens(draw, sample),
                **configs.ALONG_A_TOKEN | configs.COMPILER,
            )

    def sample_rows(self, draw: RowDraw, sample: Sample) -> None:
        vocab, stride = len(self.head.weight), self.parts.stride(1)

        def whole(by_token: Tensor) -> Tensor:
            return F.pad(by_token, (0, stride - len(by_token)))

        counts = whole(self.head.targets >= 0)
        offsets = torch.where(counts, self.parts[TOP.value] - whole(draw.log_threshold), -torch.inf) / math.log(2)
        p_ratios = torch.where(counts, whole(draw.log_threshold - draw.log_total).exp(), 0)
        config = configs.launch_config("row_sampler", self.gaps.device)
        if INTERPRETED:  # where a program costs the same at any size
            config |= {"BLOCK_V": self.tile}
        with on_device(self.gaps):
            row_sampler_kernel[(triton.cdiv(vocab, config["BLOCK_V"]),)](
                gaps_ptr=self.gaps,
                by_token_ptr=torch.stack([offsets, p_ratios.expand_as(offsets)], -1).view(torch.int64),
                log_shares_ptr=whole(draw.log_threshold - self.stats[1]),
                tokens_ptr=whole(draw.tokens.int()),
                live_ptr=counts.sum(),
                share_ptr=draw.share,
                phases_ptr=draw.phases,
                masses_ptr=draw.masses,
                expected_ptr=draw.expected,
                picks_ptr=sample.picks,
                logs_ptr=logs_as_words(sample),
                counts_ptr=sample.counts,
                vocab=vocab,
                slots=sample.slots,
                stride_tile=stride,
                TILE=self.tile,
                chunks_before=self.projected - 1,
                **config,
            )

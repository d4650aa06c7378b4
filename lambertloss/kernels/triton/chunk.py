"""A chunk of tokens whose logits are held, as float16 gaps below each tile's largest, and the launches on them."""

import torch
import torch.nn.functional as F
import triton
from torch import Tensor

from lambertloss.kernels.interface import Head, Rough, RowDraw, Sample, Screen, TokenDraw
from lambertloss.kernels.triton import configs
from lambertloss.kernels.triton.alignment import aligned
from lambertloss.kernels.triton.gathers import dot_lists
from lambertloss.kernels.triton.projection import SPAN, new_parts, project_tokens, tile_rows
from lambertloss.kernels.triton.row_picker import row_offsets_kernel, row_picker_kernel
from lambertloss.kernels.triton.tiles import INTERPRETED, logs_as_words, on_device
from lambertloss.kernels.triton.token_picker import correction_kernel, token_picker_kernel


def chunk_size(head: Head) -> int:
    return min(SPAN // 4, max(1, configs.CHUNK_BYTES // (2 * len(head.weight)) // 128) * 128)


def in_whole_tiles(weight: Rough) -> Rough:
    """So that the projection needs no mask."""
    padding = (0, -len(weight.steps) % 256)
    return weight._replace(steps=F.pad(weight.steps, padding), shifts=F.pad(weight.shifts, padding))


class Chunk:
    def __init__(self, head: Head, tokens: int) -> None:
        self.size = tokens
        self.is_one_of_several = tokens < len(head.hidden)
        self.weight = head.weight
        self.rough_weight: Rough | None = None
        self.projected = self.tile = 0

    def project(self, head: Head, screen: Screen | None) -> Tensor:
        if not (self.projected or screen) and self.is_one_of_several:  # or each chunk would copy it again
            self.weight = aligned(head.weight, head.hidden.dtype)
        self.head = operands = head._replace(weight=self.weight)
        if screen:
            self.rough_weight = self.rough_weight or in_whole_tiles(screen.weight)
            screen = screen._replace(weight=self.rough_weight)
            operands = operands._replace(hidden=screen.hidden.integers, weight=screen.weight.integers)
        if self.tile != tile_rows(operands):
            self.tile = tile_rows(operands)
            self.parts = self.gaps = new_parts(operands, self.size)  # the old gaps go before the new ones come
            self.gaps = self.parts.new_empty((*self.parts.shape[1:], self.tile), dtype=torch.float16)
        self.projected += 1
        with on_device(self.gaps):
            self.stats = project_tokens(operands, self.parts, self.gaps, screen)
        return self.stats

    def _along_tokens(self, draw: TokenDraw, sample: Sample) -> dict[str, Tensor | int]:
        """What the picker and the correction both take."""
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
            token_picker_kernel[(tokens,)](
                phases_ptr=draw.phases,
                visits_ptr=draw.lines.new_empty((tokens, tiles)),
                tiles=tiles,
                **self._along_tokens(draw, sample),
                **config,
            )

    def correct(self, draw: TokenDraw, sample: Sample) -> None:
        head = self.head
        # Rounded to the dtype of the hidden states, as the exact projection and the backward pass would round it.
        products = dot_lists(head.hidden, head.weight, sample.picks, draw.lines, sample.counts, round_weight=True)
        with on_device(self.gaps):
            correction_kernel[(len(draw.lines),)](
                products_ptr=products,
                SLICES=len(products),
                hidden_ptr=head.hidden,
                weight_ptr=head.weight,
                width=head.weight.shape[1],
                stride_hn=head.hidden.stride(0),
                stride_wv=head.weight.stride(0),
                stride_wh=head.weight.stride(1),
                bias_ptr=head.bias,
                inverse_temperature_ptr=head.inverse_temperature,
                vocab=len(head.weight),
                logit_scale=head.logit_scale,
                softcap=head.softcap or None,
                **self._along_tokens(draw, sample),
                **configs.ALONG_A_TOKEN | configs.COMPILER,
            )

    def sample_rows(self, draw: RowDraw, sample: Sample) -> None:
        vocab, (tiles, stride) = len(self.head.weight), self.parts.shape[1:]
        by_token, log_shares = self.parts.new_empty((tiles, stride), dtype=torch.int64), self.parts.new_empty(stride)
        tokens, live = (self.parts.new_empty(size, dtype=torch.int32) for size in (stride, 1))
        shared = {"by_token_ptr": by_token, "log_shares_ptr": log_shares, "tokens_ptr": tokens, "live_ptr": live}
        blocks = configs.ROW_OFFSETS | configs.COMPILER
        config = configs.launch_config("row_sampler", self.gaps.device)
        if INTERPRETED:  # where a program costs the same at any size
            config |= {"BLOCK_V": self.tile}
        with on_device(self.gaps):
            row_offsets_kernel[(stride // blocks["BLOCK_N"], triton.cdiv(tiles, blocks["BLOCK_T"]))](
                parts_ptr=self.parts,
                stats_ptr=self.stats,
                targets_ptr=self.head.targets,
                log_threshold_ptr=draw.log_threshold,
                log_rest_ptr=draw.log_rest,
                numbers_ptr=draw.tokens,
                tokens=len(draw.tokens),
                tiles=tiles,
                vocab=vocab,
                stride_part=self.parts.stride(0),
                stride_tile=stride,
                **shared,
                **blocks,
            )
            row_picker_kernel[(triton.cdiv(vocab, config["BLOCK_V"]),)](
                gaps_ptr=self.gaps,
                **shared,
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

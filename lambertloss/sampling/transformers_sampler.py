"""Sampling with the transformers model itself."""

import functools
import itertools
import logging
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from lambertloss.errors import UserError
from lambertloss.sampling.decoding import (
    DECODING_SDPA,
    fewest_moves,
    small_batch_kernels,
    spread_cache,
    without_cudnn_attention,
)
from lambertloss.sampling.draws import Draws
from lambertloss.sampling.endings import Endings
from lambertloss.sampling.interface import Completion, Request, SampledPolicy, options_of, refuse_missing
from lambertloss.sampling.own_decoding import decode_unpadded
from lambertloss.sampling.truncation import Truncation

log = logging.getLogger(__name__)


class TransformersSampler:
    """A model that the trainer packs gets a decoding loop of ours. Any other decodes by its own code."""

    def __init__(self, policy: SampledPolicy) -> None:
        self.policy, self.device = policy, policy.world.device
        self.stop_ids = torch.tensor(policy.stop_ids, dtype=torch.int64, device=self.device)
        self._endings = Endings(policy)
        self._is_packed = policy.model.config._attn_implementation.startswith("lambertloss_")
        # Ranks stop decoding at different times, so a sharded model cannot be borrowed.
        self.model = policy.load_copy() if policy.sharded else policy.model

    @torch.no_grad()
    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> None:
        if self._is_packed:
            self.model.set_attn_implementation(DECODING_SDPA)
        if not self.policy.sharded:
            return
        waiting = {name: p for name, p in self.model.to(self.device).named_parameters() if p.requires_grad}
        for name, tensor in weights:
            waiting.pop(name).copy_(tensor)
        refuse_missing("the transformers sampler", set(waiting))

    def sleep(self) -> None:
        if self.policy.sharded:
            self.model.to("cpu")
        else:
            self.policy.restore_training_mode()

    def close(self) -> None:
        pass

    @torch.no_grad()
    @without_cudnn_attention()
    def generate(self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float) -> list[Completion]:
        done: dict[int, Completion] = {}
        # Given the last positions as a strided view, torch would copy a frozen head's weight for each prompt.
        head = self.model.get_output_embeddings()
        with small_batch_kernels(self.model), head.register_forward_pre_hook(lambda _, args: args[0].contiguous()):
            for some in self._batches(requests):
                draws = Draws([requests[index] for index in some], self._endings, max_new_tokens, temperature)
                if self._is_packed:
                    self._decode(draws)
                else:
                    decode_unpadded(self.model, draws, self.device, with_cache=self._has_sound_cache)
                done.update(zip(some, draws.completions, strict=True))
        return [done[index] for index in range(len(requests))]

    def _batches(self, requests: Sequence[Request]) -> list[list[int]]:
        def kind(index: int) -> tuple[Truncation, int]:
            return requests[index].truncation, 0 if self._is_packed else len(requests[index].prompt)

        order = sorted(range(len(requests)), key=lambda index: (kind(index), len(requests[index].prompt)))
        alike, size = [list(some) for _, some in itertools.groupby(order, kind)], options_of(self.policy).sampler_batch
        return [some[start : start + size] for some in alike for start in range(0, len(some), size)]

    @functools.cached_property
    def _has_sound_cache(self) -> bool:
        """Whether decoding with it gives what the model's forward pass gives."""
        draws = Draws([Request([5, 6, 7], 0), Request([8, 4, 9], 1)], self._endings, max_new_tokens=5, temperature=1.0)
        try:
            decode_unpadded(self.model, draws, self.device, with_cache=True)
            gaps = []
            for prompt, (tokens, logprobs) in zip(draws.prompts, draws.completions, strict=True):
                ids = torch.tensor([prompt + tokens], device=self.device)
                logits = self.model(input_ids=ids[:, :-1], use_cache=False).logits[0, len(prompt) - 1 :].float()
                own = logits.log_softmax(-1).gather(1, ids[0, len(prompt) :, None])[:, 0]
                gaps.append((own - own.new_tensor(logprobs)).abs())
            gap = torch.cat(gaps).median().item()
            cause = (
                f"moves its logprobs by {gap:.2g}" if gap > (1e-4 if self.policy.dtype.itemsize == 4 else 0.25) else ""
            )
        except (UserError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # the model's own code
            cause = f"fails ({type(error).__name__}: {str(error)[:100]})"
        if cause:
            log.warning("the model's cache %s, so each token takes a whole pass; --sampler vllm would be faster", cause)
        return not cause

    def _prefill(self, prompts: list[tuple[int, ...]]) -> tuple[Any, Tensor]:
        width = max(map(len, prompts))
        padded = torch.tensor([(-1,) * (width - len(prompt)) + prompt for prompt in prompts], device=self.device)
        mask = (padded >= 0).long()
        inputs = {"attention_mask": mask, "position_ids": (mask.cumsum(1) - 1).clamp(min=0)}
        return self.model(input_ids=padded.clamp(min=0), **inputs, use_cache=True, logits_to_keep=1), mask

    def _decode(self, draws: Draws) -> None:
        distinct: dict[tuple[int, ...], int] = {}
        sequences = [distinct.setdefault(tuple(prompt), len(distinct)) for prompt in draws.prompts]
        output, mask = self._prefill(list(distinct))
        cache_name = "cache" if "cache" in output else "past_key_values"  # transformers renamed it after 5.19
        cache, kept = output[cache_name], torch.tensor(sequences, device=self.device)
        spread_cache(cache, kept, room=max(draws.rooms))
        logits, mask = output.logits[kept, -1], mask[kept]

        active = list(range(len(sequences)))
        while True:
            tokens = draws.take(active, logits)
            going = [draws.goes_on[index] for index in active]
            if not any(going):
                return
            if not all(going):
                sequences = fewest_moves(going)
                active, kept = [active[sequence] for sequence in sequences], torch.tensor(sequences, device=self.device)
                cache.reorder_cache(kept)
                tokens, mask = tokens[kept], mask[kept]
            positions, mask = mask.sum(1, keepdim=True), torch.nn.functional.pad(mask, (0, 1), value=1)
            inputs = {"attention_mask": mask, "position_ids": positions, cache_name: cache}
            logits = self.model(input_ids=tokens, **inputs, use_cache=True).logits[:, -1]

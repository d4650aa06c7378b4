"""Sampling with the transformers model itself."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lambertloss.errors import UserError
from lambertloss.sampling.decoding import DECODING_SDPA, few_row_kernels, fewest_moves, spread_cache
from lambertloss.sampling.endings import Endings
from lambertloss.sampling.interface import Completion, Request, SampledPolicy, refuse_missing

_BLOCK = 256


class TransformersSampler:
    """A decoding loop of its own: `generate` would bring the model's top-k, top-p and penalties with it."""

    def __init__(self, policy: SampledPolicy) -> None:
        self.policy, self.device = policy, policy.world.device
        self.stop_ids = torch.tensor(policy.stop_ids, dtype=torch.int64, device=self.device)
        self._endings = Endings(policy)
        # Ranks stop decoding at different times, so a sharded model cannot be borrowed.
        self.model = policy.load_copy() if policy.sharded else policy.model

    @torch.no_grad()
    def load_weights(self, weights: Iterable[tuple[str, Tensor]]) -> None:
        self.model.set_attn_implementation(DECODING_SDPA)
        if not self.policy.sharded:
            self.model.eval()  # a layer that is being checkpointed drops its cache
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

    def generate(self, requests: Sequence[Request], *, max_new_tokens: int, temperature: float) -> list[Completion]:
        order = sorted(range(len(requests)), key=lambda index: len(requests[index].prompt))
        size = self.policy.recipe.sampler_batch
        done: dict[int, Completion] = {}
        with few_row_kernels(self.model):
            for start in range(0, len(order), size):
                some = order[start : start + size]
                drawn = self._decode([requests[index] for index in some], max_new_tokens, temperature)
                done.update(zip(some, drawn, strict=True))
        return [done[index] for index in range(len(requests))]

    def _goes_on(self, prompt: list[int], tokens: list[int], max_new_tokens: int) -> bool:
        return len(tokens) < self._endings.room(prompt, max_new_tokens) and not self._endings.has_ended(prompt, tokens)

    def _prefill(self, prompts: list[tuple[int, ...]]) -> tuple[Any, Tensor]:
        width = max(map(len, prompts))
        padded = torch.tensor([(-1,) * (width - len(prompt)) + prompt for prompt in prompts], device=self.device)
        mask = (padded >= 0).long()
        inputs = {"attention_mask": mask, "position_ids": (mask.cumsum(1) - 1).clamp(min=0)}
        return self.model(input_ids=padded.clamp(min=0), **inputs, use_cache=True, logits_to_keep=1), mask

    @torch.no_grad()
    def _decode(self, requests: list[Request], max_new_tokens: int, temperature: float) -> list[Completion]:
        # Each request has its own random numbers, so its sample does not depend on its batch or its rank.
        draws = np.stack([np.random.default_rng(request.seed).random(max_new_tokens) for request in requests])
        uniforms = torch.from_numpy(draws).to(self.device)
        distinct: dict[tuple[int, ...], int] = {}
        rows = [distinct.setdefault(tuple(request.prompt), len(distinct)) for request in requests]
        output, mask = self._prefill(list(distinct))
        cache_name = "cache" if "cache" in output else "past_key_values"  # transformers renamed it after 5.19
        cache, kept = output[cache_name], torch.tensor(rows, device=self.device)
        spread_cache(cache, kept, room=max(self._endings.room(request.prompt, max_new_tokens) for request in requests))
        logits, mask = output.logits[kept, -1], mask[kept]

        completions = [Completion([], []) for _ in requests]
        active = list(range(len(requests)))
        for position in range(max_new_tokens):
            log_softmax = (logits.float() / (temperature or 1)).log_softmax(-1)
            if log_softmax[:, 0].isnan().any():  # one NaN spreads over its row
                raise UserError("the model's logits are NaN; check its weights, or resume with a lower learning rate")
            tokens = _draw(log_softmax, uniforms[active, position]) if temperature else log_softmax.argmax(-1, True)
            logprobs = log_softmax.gather(1, tokens)
            for index, (token,), (logprob,) in zip(active, tokens.tolist(), logprobs.tolist(), strict=True):
                completions[index].tokens.append(token)
                completions[index].logprobs.append(logprob)
            going = [self._goes_on(requests[i].prompt, completions[i].tokens, max_new_tokens) for i in active]
            if not any(going):
                break
            if not all(going):
                rows = fewest_moves(going)
                active, kept = [active[row] for row in rows], torch.tensor(rows, device=self.device)
                cache.reorder_cache(kept)
                tokens, mask = tokens[kept], mask[kept]
            positions, mask = mask.sum(1, keepdim=True), torch.nn.functional.pad(mask, (0, 1), value=1)
            inputs = {"attention_mask": mask, "position_ids": positions, cache_name: cache}
            logits = self.model(input_ids=tokens, **inputs, use_cache=True).logits[:, -1]
        return completions


def _draw(log_softmax: Tensor, uniforms: Tensor) -> Tensor:
    """By the inverse of the distribution function: first a block of the vocabulary, and then a token in it."""
    rows, vocabulary = log_softmax.shape
    padded = torch.nn.functional.pad(log_softmax, (0, -vocabulary % _BLOCK), value=-torch.inf)
    blocks = padded.exp_().view(rows, -1, _BLOCK)
    block, share = _invert(blocks.sum(-1), uniforms[:, None])
    token, _ = _invert(blocks[torch.arange(rows, device=block.device), block[:, 0]], share)
    return block * _BLOCK + token


def _invert(weights: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """The entry in which a share of each row's sum ends, which never has weight 0, and how far through it that is."""
    ends = weights.cumsum(-1, dtype=torch.float64)
    point = share * ends[:, -1:]
    index = torch.searchsorted(ends, point, right=True)
    weight = weights.gather(1, index)
    return index, ((point - ends.gather(1, index)) / weight + 1).clamp(0, 1 - 1e-12)

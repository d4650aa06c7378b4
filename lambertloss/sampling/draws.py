"""A batch's completions as they grow, a token at a time."""

import numpy as np
import torch
from torch import Tensor

from lambertloss.errors import UserError
from lambertloss.sampling.endings import Endings
from lambertloss.sampling.interface import Completion, Request
from lambertloss.sampling.truncation import as_support, truncate

_BLOCK = 256


class Draws:
    """The requests have one truncation."""

    def __init__(self, requests: list[Request], endings: Endings, max_new_tokens: int, temperature: float) -> None:
        self.prompts = [request.prompt for request in requests]
        self.completions = [Completion([], []) for _ in requests]
        self.rooms = [endings.room_of(request, max_new_tokens) for request in requests]
        self.goes_on = [True] * len(requests)
        self._endings, self._temperature = endings, temperature
        self._truncation = requests[0].truncation
        self._sets: list[list[bytes]] = [[] for _ in requests]
        # Each request has its own random numbers, so its sample does not depend on its batch or its rank.
        self._uniforms = np.stack([np.random.default_rng(request.seed).random(max_new_tokens) for request in requests])

    def take(self, active: list[int], logits: Tensor) -> Tensor:
        """The next token of each of these, which are all equally far."""
        log_softmax = (logits.float() / (self._temperature or 1)).log_softmax(-1)
        if log_softmax[:, 0].isnan().any():  # one NaN spreads over its sequence
            raise UserError("the model's logits are NaN; check its weights, or resume with a lower learning rate")
        uniforms = torch.from_numpy(self._uniforms[active, len(self.completions[active[0]].tokens)]).to(logits.device)
        ids = None
        if self._truncation.is_on:
            ids, log_softmax = truncate(log_softmax, self._truncation)
            self._note_sets(active, ids, log_softmax)
        columns = draw_tokens(log_softmax, uniforms) if self._temperature else log_softmax.argmax(-1, True)
        tokens, logprobs = columns if ids is None else ids.gather(1, columns), log_softmax.gather(1, columns)
        for index, (token,), (logprob,) in zip(active, tokens.tolist(), logprobs.tolist(), strict=True):
            completion = self.completions[index]
            completion.tokens.append(token)
            completion.logprobs.append(logprob)
            has_room = len(completion.tokens) < self.rooms[index]
            self.goes_on[index] = has_room and not self._endings.has_ended(self.prompts[index], completion.tokens)
            if not self.goes_on[index]:
                completion.support = b"".join(self._sets[index])
        return tokens

    def _note_sets(self, active: list[int], ids: Tensor, logprobs: Tensor) -> None:
        if self._truncation.is_replayed:
            for index, row, size in zip(active, ids.tolist(), logprobs.isfinite().sum(1).tolist(), strict=True):
                self._sets[index].append(as_support([row[:size]]))


def draw_tokens(log_softmax: Tensor, uniforms: Tensor) -> Tensor:
    """By the inverse of the distribution function: first a block of the vocabulary, and then a token in it."""
    sequences, vocabulary = log_softmax.shape
    padded = torch.nn.functional.pad(log_softmax, (0, -vocabulary % _BLOCK), value=-torch.inf)
    blocks = padded.exp_().view(sequences, -1, _BLOCK)
    block, share = _invert(blocks.sum(-1), uniforms[:, None])
    token, _ = _invert(blocks[torch.arange(sequences, device=block.device), block[:, 0]], share)
    return block * _BLOCK + token


def _invert(weights: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """The entry in which a share of each sum ends, which never has weight 0, and how far through it that is."""
    ends = weights.cumsum(-1, dtype=torch.float64)
    point = share * ends[:, -1:]
    index = torch.searchsorted(ends, point, right=True)
    weight = weights.gather(1, index)
    return index, ((point - ends.gather(1, index)) / weight + 1).clamp(0, 1 - 1e-12)

"""What a head computes in place of its logits, by name."""

import functools
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lambertloss.head.divergence import TokenDivergence, divergence_of, prepare_pair
from lambertloss.head.logprobs import Call, Options, TokenStats, all_stats, counting_positions, finish, prepare
from lambertloss.head.low_rank import low_rank_stats
from lambertloss.head.supervised import logsumexps, mean_logits, token_losses
from lambertloss.head.token_sets import logits_of_ids, padded_ids, support_stats

SLAB = 2048


def with_low_rank(hidden: Tensor, weight: Tensor, low_rank: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
    """With LoRA's features and update as further columns, in a copy of the head."""
    if low_rank is None:
        return hidden, weight
    features, update = low_rank
    features = features.reshape(*hidden.shape[:-1], update.shape[1])
    return torch.cat([hidden, features.to(hidden.dtype)], -1), torch.cat([weight, update.to(weight.dtype)], 1)


class Scores:
    """`options`: those of `token_logprobs`; `support`, `score_ids` and `label_smoothing`; `teacher` and `formula`.

    `low_rank`: LoRA's features and update. The methods after `whole` give a value for each token, under TRL's names.
    """

    def __init__(
        self, hidden: Tensor, weight: Tensor, targets: Tensor, low_rank: tuple[Tensor, Tensor] | None, **options: Any
    ) -> None:
        support, self.score_ids = options.pop("support", None), options.pop("score_ids", None)
        self.label_smoothing = options.pop("label_smoothing", 0.0)
        teacher, formula = options.pop("teacher", None), options.pop("formula", None)
        self.taught: TokenDivergence | None = None
        settings = Options(**options)
        if teacher is not None:
            student = with_low_rank(hidden, weight, low_rank)
            counts = counting_positions(targets, settings.mask, settings.ignore_index)
            pair = prepare_pair(*student, teacher, settings._replace(mask=counts, ignore_index=-100))
            self.taught = divergence_of(*pair, formula)
        self.call = prepare(hidden, weight, targets, settings)
        self.low_rank = low_rank
        self.support = None if support is None else padded_ids("support", support, hidden, settings.ignore_index)

    @functools.cached_property
    def stats(self) -> Tensor:
        if self.low_rank is not None:
            return low_rank_stats(self.call, *self.low_rank)
        return all_stats(self.call) if self.support is None else support_stats(self.call, self.support)

    def stack(self, names: Iterable[str]) -> Tensor:
        """`[columns, ...]`. "score_log_probs" has one column for each id, and the others one each."""
        counts = self.call.counts
        if self.taught is None:
            _ = self.stats  # now, since some of the methods run with no gradient
        columns = (getattr(self, name)().float() for name in names)
        columns = (values if values.ndim == 2 else values[None] for values in columns)
        return torch.cat([torch.where(counts, values.view(len(values), *counts.shape), 0) for values in columns])

    @functools.cached_property
    def token_stats(self) -> TokenStats:
        return finish(self.call, self.stats)

    @functools.cached_property
    def whole(self) -> Call:
        hidden, weight = with_low_rank(self.call.hidden, self.call.weight, self.low_rank)
        return self.call._replace(hidden=hidden, weight=weight)

    def log_probs(self) -> Tensor:
        return self.token_stats.logprobs.reshape(-1)

    def entropy(self) -> Tensor:
        return (self.taught or self.token_stats).entropy.reshape(-1)

    def divergence(self) -> Tensor:
        assert self.taught is not None
        return self.taught.divergence.reshape(-1)

    def is_top1(self) -> Tensor:
        return self.stats[0] > self.stats[3]

    def losses(self) -> Tensor:
        call = self.whole if self.label_smoothing else self.call
        return token_losses(call, self.stats, self.label_smoothing).reshape(-1)

    @torch.no_grad()
    def mean_logits(self) -> Tensor:
        call, options = self.whole, self.call.options
        if options.softcap is None:
            return mean_logits(call)
        warnings.warn("under a softcap, the mean logit that this trainer logs costs one more matmul", stacklevel=1)
        total = torch.zeros_like(call.inverse_temperature)
        for first in range(0, len(call.weight), SLAB):
            products = (call.hidden @ call.weight[first : first + SLAB].to(call.hidden.dtype).T).float()
            if options.bias is not None:
                products += options.bias[first : first + SLAB]
            total += products.mul_(options.logit_scale / options.softcap).tanh_().sum(1)
        return total / len(call.weight) * options.softcap * call.inverse_temperature

    @torch.no_grad()
    def log_sum_sq_probs(self) -> Tensor:
        """The squares' logsumexp is that at half the temperature, which takes a second pass."""
        colder = self.whole._replace(inverse_temperature=2 * self.call.inverse_temperature)
        return logsumexps(all_stats(colder)) - 2 * logsumexps(self.stats)

    def score_log_probs(self) -> Tensor:
        ids, logits = logits_of_ids("score_ids", self.whole, self.score_ids)
        return torch.where(ids < 0, 0, logits - logsumexps(self.stats)[:, None]).T.contiguous()

"""The backward pass of every back end: exact, from the samples, or from what a frozen head's forward pass formed."""

import warnings
from typing import NamedTuple

from torch import Tensor

from lambertloss import kernels
from lambertloss.kernels.interface import Gradients, Head, Held, Needs, Samples, new_gradients, slope_at
from lambertloss.kernels.sampled_gradient import Source, sampled_gradients
from lambertloss.kernels.traits import TRAITS


class Kept(NamedTuple):
    """What the forward pass left, beside its stats. With none of these, the logits are computed again."""

    samples: Samples | None = None
    held: Held | None = None
    rest_gradient: Tensor | None = None  # see `Backend.frozen_forward`


class BackwardPass:
    def __init__(self, head: Head, backend: str, stats: Tensor, grad_stats: Tensor, needs: Needs) -> None:
        self.head = head
        self.backend = kernels.load_backend(backend)
        self.traits = TRAITS[backend]
        self.stats = stats
        self.grad_stats = grad_stats
        self.needs = needs
        self.uncounted = head.targets < 0

    def run(self, kept: Kept) -> Gradients:
        """Contiguous gradients in their inputs' dtypes. On a GPU, the host waits at most once."""
        tokens, samples = len(self.uncounted), kept.samples
        if samples is not None and (len(samples.by_row.counts) == 0 or tokens <= samples.by_row.most_expected):
            return self._sampled(samples, common=0, counting=tokens)
        if kernels.is_capturing(self.uncounted.device):
            if samples is not None:
                warnings.warn("a CUDA graph cannot sample a trained head's gradient, so it is exact", stacklevel=1)
            return self._exact(kept.held, counting=tokens)
        if samples is not None:
            common, masked = self._count(samples.by_row.counts < 0, self.uncounted)
            return self._sampled(samples, common=common, counting=tokens - masked)
        if kept.rest_gradient is not None:
            by_entropy, masked = self._count(~self.uncounted & (self.grad_stats[2] != 0), self.uncounted)
            return self._exact(None, counting=tokens - masked) if by_entropy else self._formed(kept.rest_gradient)
        if self.traits.is_for_gpus and tokens > self.traits.token_block:  # BLAS cannot skip tokens by itself
            tokens -= self._count(self.uncounted)[0]
        return self._exact(kept.held, counting=tokens)

    @staticmethod
    def _count(*flags: Tensor) -> list[int]:
        return [int(count) for count in kernels.read(*(some.sum() for some in flags))]

    def _exact(self, held: Held | None, counting: int) -> Gradients:
        head = self.head
        grads = new_gradients(
            head.weight, self.needs, head.hidden.new_zeros(head.hidden.shape) if self.needs.hidden else None
        )
        self.backend.dense_backward(head, self.stats, self.grad_stats, grads, held=held, counting=counting)
        return grads

    def _target_factors(self) -> Tensor:
        """The gradient by each token's product with its target's row, and 0 where that is not here."""
        head = self.head
        slopes = slope_at(head, self.stats[0], head.inverse_temperature)
        return (self.grad_stats[0] * slopes).masked_fill_(self.uncounted | (head.targets == len(head.weight)), 0)

    def _formed(self, rest_gradient: Tensor) -> Gradients:
        """dH = d target's logit * its row + d logsumexp * the rest's gradient."""
        head, of_targets = self.head, self._target_factors()[:, None]
        of_rest = self.grad_stats[1].masked_fill(self.uncounted, 0)[:, None]
        rows = head.targets.clamp(0, len(head.weight) - 1)
        dtype = head.hidden.dtype if self.traits.is_for_gpus else head.weight.dtype  # as the matmuls saw them
        grad_hidden = head.hidden.new_empty(head.hidden.shape)
        step = max(1, self.backend.COPIED_ELEMENTS // 4 // head.hidden.shape[1])
        for first in range(0, len(rows), step):
            some = slice(first, first + step)
            targets = head.weight[rows[some]].to(dtype).masked_fill_(of_targets[some] == 0, 0)
            grad_hidden[some] = (rest_gradient[some] * of_rest[some]).addcmul_(targets, of_targets[some])
        return Gradients(grad_hidden, None, None)

    def _sampled(self, samples: Samples, common: int, counting: int) -> Gradients:
        head = self.head

        def exact(rows: Tensor, grads: Gradients) -> None:
            shard = head.some_rows(rows)
            self.backend.dense_backward(shard, self.stats, self.grad_stats, grads, held=None, counting=counting)

        def true_sums() -> Tensor:  # q sums to 1
            return self._target_factors() + self.grad_stats[1] * head.inverse_temperature * head.logit_scale

        source = Source(self.stats, self.grad_stats, samples, common=common, exact=exact, true_sums=true_sums)
        return sampled_gradients(self.backend, head, source, self.needs)

"""A divergence's backward pass: exact, from the samples, or from what a frozen head's forward pass formed."""

import torch
from torch import Tensor

from lambertloss import kernels
from lambertloss.kernels.divergence.forward_pass import Kept, Outcome, arranged, slab_rows
from lambertloss.kernels.divergence.interface import Comparison, Pair, gradient_dtype, load_pair_backend
from lambertloss.kernels.interface import Gradients, Needs, Sample, Samples, blank_stats, new_gradients, pieces
from lambertloss.kernels.sampled_gradient import Source, sampled_gradients
from lambertloss.kernels.traits import TRAITS

SPAN = 2048  # tokens in one product


class BackwardPass:
    """It works on the tokens that count, in the forward pass's order."""

    def __init__(self, pair: Pair, backend: str, kept: Kept, outcome: Outcome, upstream: Tensor) -> None:
        """`upstream` is `[2, N]`: the divergences' gradient, and the entropies'."""
        self.whole = pair
        self.backend = backend
        self.pairs = load_pair_backend(backend)
        self.kept = kept
        self.outcome = outcome
        self.order = kept.order[: outcome.counting]
        self.upstream = upstream.T[self.order].contiguous()

    def run(self, needs: Needs, rows: int) -> Gradients:
        """`rows`: of the student's head before it was cut. On a GPU, the host waits at most once."""
        student, outcome = self.whole.student, self.outcome
        if outcome.is_sampled:
            grads = self._sampled(needs, rows)
        elif (outcome.is_formed or outcome.held) and kernels.read(self.upstream[:, 1].any()) == [False]:
            grads = self._formed() if outcome.is_formed else self._exact(needs, rows, held=outcome.held)
        else:
            grads = self._exact(needs, rows, held=0)
        if grads.weight is not None:
            grads.weight[len(student.weight) :] = 0
        if grads.hidden is None:
            return grads
        grad_hidden = student.hidden.new_zeros(student.hidden.shape)
        return grads._replace(hidden=grad_hidden.index_copy_(0, self.order, grads.hidden.to(grad_hidden.dtype)))

    def _formed(self) -> Gradients:
        return Gradients(self.kept.formed[: len(self.order)] * self.upstream[:, :1], None, None)

    def _exact(self, needs: Needs, rows: int, held: int) -> Gradients:
        weight = self.whole.student.weight
        grad_hidden = self.upstream.new_zeros((len(self.order), weight.shape[1])) if needs.hidden else None
        grads = new_gradients(weight, needs, grad_hidden, rows)
        self._fill(self.whole, grads.some_rows(slice(len(weight))), held)
        return grads

    def _sampled(self, needs: Needs, rows: int) -> Gradients:
        tokens, (by_token, by_row) = len(self.order), self.kept.samples
        student = self.whole.student.some_tokens(self.order)
        common = 0
        if len(by_row.counts) and tokens > by_row.most_expected:
            common = int(*kernels.read((by_row.counts < 0).sum()))
        source = Source(
            stats=blank_stats(student.hidden),
            grad_stats=torch.cat([self.upstream.new_zeros((1, tokens)), self.upstream.T]),
            samples=Samples(*(Sample(s.picks, s.logs.view(torch.bfloat16), s.counts) for s in (by_token, by_row))),
            common=common,
            exact=lambda some, grads: self._fill(self.whole.some_rows(some), grads, held=0),
            true_sums=lambda: self.upstream.new_zeros(tokens),  # adding to all logits changes nothing
        )
        return sampled_gradients(kernels.load_backend(self.backend), student, source, needs, rows)

    def _fill(self, pair: Pair, grads: Gradients, held: int) -> None:
        """Writes dW, and adds to the others. It walks the rows in slabs, so that each is finished and rounded once."""
        pair, tokens = arranged(pair, self.backend, self.order), len(self.order)
        vocab, width = pair.student.weight.shape
        span = SPAN * (2 if TRAITS[self.backend].is_for_gpus else 1)
        spans = pieces(held, tokens, span)
        step = min(slab_rows(span, width, self.backend), vocab)
        shape = (min(span, tokens), step)
        room = self.pairs.new_logits(self.upstream, *shape, gradient_dtype(pair.student))
        logits = [self.pairs.new_logits(self.upstream, *shape) for _ in range(2 if held < tokens else 0)]
        weight_sums = None if grads.weight is None else self.upstream.new_empty((step, width))

        for start in range(0, vocab, step):
            rows, size = slice(start, start + step), min(step, vocab - start)
            slab = pair.some_rows(rows)
            sums = None if weight_sums is None else weight_sums[:size].zero_()
            for places in spans:
                own, gradient = slab.some_tokens(places), room[: places.stop - places.start, :size]
                if places.start < held:
                    gradient.T.copy_(self.kept.held[rows, places] * self.upstream[places, 0].contiguous())
                else:
                    self._write_gradient(own, places, logits, gradient)
                if grads.hidden is not None:
                    self.pairs.add_product(grads.hidden[places], gradient, own.student.weight)
                if sums is not None:
                    self.pairs.add_product(sums, gradient.T, own.student.hidden[:, :width])
                if grads.bias is not None:
                    grads.bias[rows] += gradient.sum(0, dtype=torch.float32)
                if grads.token_sums is not None:
                    grads.token_sums[places] += gradient.sum(1, dtype=torch.float32)
            if grads.weight is not None and sums is not None:
                grads.weight[rows] = sums

    def _write_gradient(self, pair: Pair, places: slice, logits: list[Tensor], out: Tensor) -> None:
        student, teacher = (room[: out.shape[0], : out.shape[1]] for room in logits)
        self.pairs.write_logits(pair.student, None, student)
        self.pairs.write_logits(pair.teacher, None, teacher)
        comparison = Comparison(student, teacher, self.kept.centres[places], pair.formula)
        self.pairs.write_gradient(comparison, pair.student, self.kept.means[places], self.upstream[places], out)

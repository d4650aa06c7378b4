import pytest
import torch
from oracle import differentiate, random_head, relative_error, truth

import lambertloss as ll
from lambertloss.kernels import chunked
from lambertloss.kernels.ops import head_stats
from lambertloss.kernels.triton import projection


@pytest.fixture
def vocab(backend, monkeypatch):
    """Enough for three slabs, so that entries are thinned more than once."""
    monkeypatch.setattr(projection, "SAMPLED_SLAB", 256)
    monkeypatch.setattr(chunked, "VOCAB_PER_BLOCK", 256)
    return 4500 if backend == "native" else 600


def test_the_mean_of_many_draws_converges_on_the_exact_gradient(backend, vocab):
    # Copies of two tokens are drawn independently, so one call averages many draws.
    copies, calls = (48, 1) if backend == "triton" else (512, 8)
    hidden, weight, targets = random_head((2,), 8, vocab, spread=1.5)
    upstream = torch.tensor([[1.0, -0.7], [0.5, 0.8]])
    options = {"bias": torch.linspace(-1, 1, vocab), "softcap": 6.0, "temperature": 0.8, "logit_scale": 1.2}
    exact = truth(hidden, weight, targets, upstream, **options)[1]

    def mean_gradient(count):
        repeated = (hidden.repeat(count, 1), weight, targets.repeat(count), upstream.repeat(1, count) / count)
        grads = differentiate(ll.token_logprobs, *repeated, backend=backend, gradient="sampled", eps=1 / 16, **options)[
            1
        ]
        return grads[0].view(count, 2, 8), *grads[1:]

    draws = [mean_gradient(copies) for _ in range(calls)]
    each_hidden = torch.cat([draw[0] for draw in draws]) * copies
    means = [each_hidden.mean(0), *(sum(draw[i] for draw in draws) / calls for i in (1, 2))]
    singles = mean_gradient(1)
    one_draw = [relative_error(each_hidden, exact[0].expand_as(each_hidden))]
    one_draw += [relative_error(singles[i], exact[i]) for i in (1, 2)]
    for mean, expected, error in zip(means, exact, one_draw, strict=True):
        assert error > 0.05  # most entries really are dropped
        assert relative_error(mean, expected) < 2 * error / (copies * calls) ** 0.5


@pytest.mark.parametrize("spread", [0.0, 1.0, 8.0])
@pytest.mark.parametrize("capacity", [1, 37])
def test_the_sample_is_bounded_and_holds_every_large_entry(backend, vocab, spread, capacity):
    hidden, weight, targets = random_head((6,), 8, vocab, spread=spread)
    arguments = (hidden, weight, None, targets, torch.ones(6), 1.0, 0.0, torch.tensor([3]), capacity, backend)
    stats, indices, logits, counts, log_threshold = head_stats(*arguments)
    true_logits = (hidden.double() @ weight.double().T).scatter(1, targets[:, None], -torch.inf)
    assert counts.max() <= capacity
    for row, count in enumerate(counts.tolist()):
        kept = indices[row, :count].long()
        assert len(kept.unique()) == count
        torch.testing.assert_close(logits[row, :count].double(), true_logits[row, kept], atol=1e-4, rtol=0)
        assert set((true_logits[row] > log_threshold[row] + 1e-3).nonzero().flatten().tolist()) <= set(kept.tolist())
        if capacity > 1:
            assert 0.7 < (log_threshold[row] - stats[1, row]).exp() * capacity < 1.4


def test_values_are_the_exact_modes_and_a_seed_repeats_the_gradient(backend):
    inputs = (*random_head((5,), 8, 500), torch.randn(2, 5))

    def run(seed, gradient):
        torch.manual_seed(seed)
        return differentiate(ll.token_logprobs, *inputs, backend=backend, gradient=gradient, eps=0.05)

    first = run(1, "sampled")
    torch.testing.assert_close(first[0], run(1, "exact")[0], rtol=0, atol=0)
    torch.testing.assert_close(first[1], run(1, "sampled")[1], rtol=0, atol=0)
    assert not torch.equal(first[1][0], run(2, "sampled")[1][0])


def test_nothing_is_sampled_under_no_grad():
    hidden, weight, targets = random_head((5,), 8, 50)
    state = torch.get_rng_state()
    with torch.no_grad():
        ll.token_logprobs(hidden.requires_grad_(), weight, targets, gradient="sampled")
    assert torch.equal(state, torch.get_rng_state())
    ll.token_logprobs(hidden, weight, targets, gradient="sampled")
    assert not torch.equal(state, torch.get_rng_state())


def test_the_error_stays_relative_for_very_confident_tokens(backend):
    hidden, weight, _ = random_head((4,), 16, 2000)
    bias = torch.zeros(2000).index_fill(0, torch.tensor(7), 25.0)
    inputs = (hidden, weight, torch.full((4,), 7), (torch.ones(4), torch.zeros(4)))
    grads = differentiate(ll.token_logprobs, *inputs, bias=bias, backend=backend, gradient="sampled")[1]
    for actual, expected in zip(grads, truth(*inputs, bias=bias)[1], strict=True):
        assert expected.norm() < 1e-4 and relative_error(actual, expected) < 0.02

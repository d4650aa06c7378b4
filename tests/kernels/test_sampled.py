import pytest
import torch
from oracle import differentiate, random_head, relative_error, truth

import lambertloss as ll
from benchmarks.adam import adam_steps, compare_by_thirds
from lambertloss import kernels
from lambertloss.kernels import chunked
from lambertloss.kernels.interface import COLUMN_SLOTS, draws_of
from lambertloss.kernels.ops import head_gradients, head_stats, survey
from lambertloss.kernels.triton import projection


@pytest.fixture
def vocab(backend, monkeypatch):
    """Enough for three slabs, so that entries are thinned more than once."""
    monkeypatch.setattr(projection, "SLAB", 256)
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
    one_draw = relative_error(each_hidden, exact[0].expand_as(each_hidden))
    assert one_draw > 0.05  # most entries really are dropped
    for mean, expected in zip(means, exact, strict=True):
        assert relative_error(mean, expected) < 3 * one_draw / (copies * calls) ** 0.5


def zipf_head(tokens, vocab, hidden_size=16, steps=1):
    """Like a trained head: a few rows are likely, and the rest very rare. Targets are drawn from it."""
    hidden, weight, _ = random_head((steps, tokens), hidden_size, vocab, spread=2.5)
    hidden += torch.randn(hidden_size)  # real hidden states share a direction
    bias = -2 * torch.arange(1.0, vocab + 1).log()[torch.randperm(vocab)]
    return hidden, weight, torch.distributions.Categorical(logits=hidden @ weight.T + bias).sample(), bias


@pytest.mark.parametrize(("backend", "eps"), [("native", 1 / 4), ("native", 1 / 64), ("torch", 1 / 16)])
def test_every_row_of_the_weights_gradient_is_unbiased(backend, eps):
    """Rows of all sizes, so that some entries count in the one sample and some in the other."""
    tokens, vocab, calls = 96, 600, 400 if backend == "native" else 100
    (hidden,), weight, (targets,), bias = zipf_head(tokens, vocab, 4)
    inputs = (hidden.abs(), weight, targets, torch.rand(2, tokens))  # of one sign, so that a bias cannot cancel
    options = {"bias": bias / 2, "temperature": torch.rand(tokens) + 0.7, "mask": torch.arange(tokens) % 9 > 0}
    exact = torch.column_stack(truth(*inputs, **options)[1][1:])
    options |= {"backend": backend, "gradient": "sampled", "eps": eps}
    draws = [torch.column_stack(differentiate(ll.token_logprobs, *inputs, **options)[1][1:]) for _ in range(calls)]
    errors = (torch.stack(draws) - exact) / exact.norm(dim=1, keepdim=True)
    noise = errors.square().mean().sqrt()
    assert noise > 0.005 and errors.mean(0).square().mean().sqrt() < 1.6 * noise / calls**0.5


@pytest.mark.parametrize("backend", ["torch", "triton"], indirect=True)
def test_every_back_end_makes_the_same_gradient_of_the_same_samples(backend):
    (hidden,), weight, (targets,), bias = zipf_head(70, 300, 4)
    head = (hidden, weight, bias / 2, targets.index_fill(0, torch.tensor(5), -1), torch.rand(70) + 0.7, 0.9, 20.0)
    on_cpu, upstream = [part.cpu() if torch.is_tensor(part) else part for part in head], torch.randn(3, 70)
    plan = (torch.tensor([3], device="cpu"), survey(*on_cpu, "native"), 16, True, False)
    outputs = head_stats(*on_cpu, "native", *plan)
    expected = head_gradients(*on_cpu, "native", list(outputs), upstream.cpu(), [True] * 3)
    actual = head_gradients(*head, backend, [part.to(hidden.device) for part in outputs], upstream, [True] * 3)
    for ours, theirs in zip(actual, expected, strict=True):
        assert ((ours.cpu() - theirs).abs() <= 1e-4 * theirs.abs() + 1e-5 * theirs.abs().amax(-1, True)).all()


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_adam_moves_rare_rows_as_with_the_exact_gradient(backend):
    steps, tokens, vocab = 8, 512, 6000
    hidden, weight, targets, bias = zipf_head(tokens, vocab, steps=steps)
    upstream = torch.randn(steps, 8).repeat_interleave(tokens // 8, 1)
    batches = list(zip(hidden, targets, upstream, strict=True))
    exact = adam_steps(ll.reference.token_logprobs, batches, weight, torch.float64, bias=bias)
    sampled = adam_steps(ll.token_logprobs, batches, weight, bias=bias, gradient="sampled", backend=backend)
    for cosine, distance in compare_by_thirds(sampled, exact, bias):
        assert cosine > 0.9 and 0.8 < distance < 1.2


def test_a_row_keeps_its_tokens_of_highest_priority_and_a_frozen_head_keeps_none(backend, vocab, monkeypatch):
    monkeypatch.setattr(projection, "CHUNK", 128)
    monkeypatch.setattr(chunked, "TOKENS_PER_BLOCK", 128)
    module, seen = kernels.load_backend(backend), []
    real = module.forward
    monkeypatch.setattr(module, "forward", lambda *arguments: seen.append(arguments[3]) or real(*arguments))
    tokens = 2300 if backend == "native" else 135
    hidden, weight, targets = random_head((tokens,), 8, vocab)
    options = {"mask": torch.arange(tokens) % 7 != 3, "backend": backend, "gradient": "sampled", "eps": 0.5}
    ll.token_logprobs(hidden[:3].requires_grad_(), weight, targets[:3], backend=backend, gradient="sampled")
    assert not any(columns.wanted for columns in seen)
    ll.token_logprobs(hidden, weight.requires_grad_(), targets, **options)
    columns = seen[-1]
    logits = (weight.double() @ hidden.double().T).scatter(0, targets[None], -torch.inf).detach()
    priorities = logits + columns.offsets[draws_of(torch.arange(vocab))]
    for expected in (priorities.topk(COLUMN_SLOTS).values, priorities.gather(1, columns.tokens.long())):
        torch.testing.assert_close(columns.priorities.double(), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("spread", [0.0, 1.0, 8.0])
@pytest.mark.parametrize("capacity", [1, 37])
def test_the_sample_is_bounded_and_holds_every_large_entry(backend, vocab, spread, capacity):
    hidden, weight, targets = random_head((6,), 8, vocab, spread=spread)
    head = (hidden, weight, None, targets, torch.ones(6), 1.0, 0.0, backend)
    outputs = head_stats(*head, torch.tensor([3]), survey(*head), capacity, False, False)
    stats, _, indices, logits, counts, log_threshold = outputs[:6]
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


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_the_default_dtype_changes_nothing(backend):
    inputs, results = (*random_head((90,), 8, 500), torch.randn(2, 90)), []
    for dtype in (torch.float16, torch.float32):
        torch.manual_seed(1)
        torch.set_default_dtype(dtype)
        try:
            results.append(differentiate(ll.token_logprobs, *inputs, backend=backend, gradient="sampled", eps=0.1))
        finally:
            torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(*results, rtol=0, atol=0)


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

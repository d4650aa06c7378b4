import pytest
import torch
from oracle import check_against_float64, differentiate, random_head, relative_error, run_head, truth, zipf_head

import lambertloss as ll
from benchmarks.adam import adam_steps, compare_by_thirds
from lambertloss import kernels
from lambertloss.kernels import forward_pass, torch_backend
from lambertloss.kernels.backward_pass import BackwardPass, Kept
from lambertloss.kernels.interface import LOG_UNIT, ROW_ENTRIES, Head, Needs, Sample, Samples

# Triton's interpreter is slow to sample many tokens.
many_tokens = pytest.mark.parametrize(
    "backend", ["native", "torch", pytest.param("triton", marks=pytest.mark.thorough)], indirect=True
)


@pytest.fixture
def vocab(backend, monkeypatch):
    """Several tiles, in chunks of 128 tokens."""
    monkeypatch.setattr(torch_backend, "VOCAB_PER_BLOCK", 256)
    monkeypatch.setattr(kernels.load_backend(backend), "chunk_size", lambda head: 128)
    return 4500 if backend == "native" else 330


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


@pytest.mark.parametrize(("backend", "eps"), [("native", 1 / 4), ("native", 1 / 64), ("torch", 1 / 16)])
def test_every_row_of_the_weights_gradient_is_unbiased(backend, eps, monkeypatch):
    """Rows of all sizes, common ones too, over three chunks."""
    monkeypatch.setattr(kernels.load_backend(backend), "chunk_size", lambda head: 64)
    monkeypatch.setattr(forward_pass, "row_slots", lambda *_: 48)
    tokens, vocab, calls = 200, 600, 400 if backend == "native" else 60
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
    (hidden,), weight, (targets,), bias = zipf_head(200, 600, 4)
    head = Head(hidden, weight, bias / 2, targets.index_fill(0, torch.tensor(5), -1), torch.rand(200) + 0.7, 0.9, 20.0)
    on_cpu, upstream = Head(*(part.cpu() if torch.is_tensor(part) else part for part in head)), torch.randn(3, 200)
    with torch.device("cpu"):
        stats, samples = run_head(on_cpu, "native", capacity=64)
        counts = samples.by_row.counts
        counts[counts.argsort()[-70:]] = -1
        expected = BackwardPass(on_cpu, "native", stats, upstream.cpu(), Needs(True, True, True)).run(Kept(samples))
    samples = Samples(*(Sample(*(part.to(hidden.device) for part in sample)) for sample in samples))
    actual = BackwardPass(head, backend, stats.to(hidden.device), upstream, Needs(True, True, True)).run(Kept(samples))
    for ours, theirs in zip(actual[:3], expected[:3], strict=True):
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


def plain_head(hidden, weight, targets, bias=None):
    return Head(hidden, weight, bias, targets, torch.ones(len(targets)), 1.0, 0.0)


def true_log_q(head):
    logits = head.hidden.double() @ head.weight.double().T + (0 if head.bias is None else head.bias)
    return logits.scatter(1, head.targets.clamp(min=0)[:, None], -torch.inf).log_softmax(1)


@many_tokens
def test_every_row_keeps_entries_however_rare_it_is_and_a_frozen_head_keeps_none(backend, vocab):
    (hidden,), weight, (targets,), bias = zipf_head(330, vocab, 4)
    head = plain_head(hidden / 4, weight, targets.masked_fill(torch.arange(330) % 7 == 3, -1), bias)
    assert len(run_head(head.some_tokens(slice(3)), backend, trains_head=False)[1].by_row.counts) == 0
    by_row, log_q = run_head(head, backend, capacity=64)[1].by_row, true_log_q(head)
    assert by_row.counts[bias.argmax()] == -1
    assert 0.7 < by_row.counts[bias.argsort()[:160]].float().mean() / ROW_ENTRIES < 1.3
    for row in (by_row.counts >= 0).nonzero()[::20, 0].tolist():
        tokens = by_row.picks[row, : by_row.counts[row]].long()
        is_target = head.targets[tokens] == row
        assert len(tokens.unique()) == len(tokens) and (head.targets[tokens] >= 0).all()
        assert is_target.sum() == (head.targets == row).sum()
        kept_logs = by_row.logs[row, : len(tokens), 0][~is_target] * LOG_UNIT
        torch.testing.assert_close(kept_logs.double(), log_q[tokens[~is_target], row], atol=0.012, rtol=0)


@many_tokens
def test_a_row_that_every_token_wants_gets_its_exact_gradient(backend, vocab):
    hidden, weight, targets = random_head((200,), 8, vocab)
    bias = torch.zeros(vocab).index_fill(0, torch.tensor([7]), 9.0)
    targets[:170] = 11
    inputs = (hidden, weight, targets, torch.randn(2, 200))
    grads = differentiate(ll.token_logprobs, *inputs, bias=bias, backend=backend, gradient="sampled", eps=0.1)[1]
    for actual, expected in zip(grads[1:], truth(*inputs, bias=bias)[1][1:], strict=True):
        assert relative_error(actual[[7, 11]], expected[[7, 11]]) < 1e-4


@pytest.mark.parametrize("counting", [0, 1, 129])
@many_tokens
def test_chunks_in_which_few_tokens_count(backend, vocab, counting):
    mask = torch.randperm(260) < counting
    check_against_float64(*random_head((260,), 8, vocab, spread=6), backend, "sampled", mask=mask)


@pytest.mark.parametrize("spread", [0.0, 1.0, 8.0])
@pytest.mark.parametrize("capacity", [1, 37])
def test_the_sample_is_bounded_and_holds_every_large_entry(backend, vocab, spread, capacity):
    head = plain_head(*random_head((6,), 8, vocab, spread=spread))
    by_token, log_q = run_head(head, backend, capacity=capacity, trains_head=False)[1].by_token, true_log_q(head)
    assert by_token.counts.max() <= capacity
    for token, count in enumerate(by_token.counts.tolist()):
        kept, logs = by_token.picks[token, :count].long(), by_token.logs[token, :count] * LOG_UNIT
        assert len(kept.unique()) == count
        torch.testing.assert_close(logs[:, 0].double(), log_q[token, kept], atol=0.012, rtol=0)
        assert set((log_q[token].exp() > 1.1 / capacity).nonzero().flatten().tolist()) <= set(kept.tolist())
        if capacity > 1:
            assert 0.9 < logs[:, 1].exp().sum() < 1.1


def test_values_are_the_exact_modes_and_a_seed_repeats_the_gradient(backend):
    inputs = (*random_head((5,), 8, 500), torch.randn(2, 5))

    def run(seed, gradient):
        torch.manual_seed(seed)
        return differentiate(ll.token_logprobs, *inputs, backend=backend, gradient=gradient, eps=0.05)

    first = run(1, "sampled")
    room = 2e-6 if backend == "torch" else 0  # BLAS may round a token differently in another place
    torch.testing.assert_close(first[0], run(1, "exact")[0], rtol=room, atol=room)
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


@pytest.mark.parametrize("trains_head", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@many_tokens
def test_an_offset_that_all_rows_share_adds_little_noise(backend, dtype, trains_head):
    (hidden,), weight, (targets,), bias = zipf_head(200, 3000, 64)
    offset, upstream, errors = torch.randn(64), torch.randn(200), []
    for norms in (0, 30):
        shifted = (weight + offset * norms * weight.norm(dim=1).mean() / offset.norm()).to(dtype)
        leaves = hidden.to(dtype).requires_grad_(), shifted.requires_grad_(trains_head)
        stats = ll.token_logprobs(*leaves, targets, bias=bias, temperature=0.8, backend=backend, gradient="sampled")
        expected = truth(*leaves, targets, (upstream, 0 * upstream), bias=bias, temperature=0.8)[1][0]
        errors.append(relative_error(torch.autograd.grad(stats.logprobs, leaves[0], upstream)[0], expected))
    assert errors[1] < 1.3 * errors[0] < 0.01

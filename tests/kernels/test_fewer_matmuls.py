"""The exact gradient's two shorter ways: a frozen head's, and that from held logits."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import check_against_float64, check_frozen, differentiate, random_head, relative_error, truth
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import lambertloss as ll
from lambertloss import kernels
from lambertloss.kernels import torch_backend
from lambertloss.kernels.backward_pass import BackwardPass
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_samples
from lambertloss.kernels.interface import Head, Needs
from lambertloss.kernels.triton import configs, projection

DTYPES = [torch.float32, torch.bfloat16, torch.float16]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(projection, "SPAN", 512)
    monkeypatch.setattr(configs, "SLAB_BYTES", 1)
    monkeypatch.setattr(torch_backend, "TOKENS_PER_BLOCK", 100)
    monkeypatch.setattr(torch_backend, "VOCAB_PER_BLOCK", 256)


def every_option(tokens, vocab):
    options = {"bias": torch.randn(vocab), "logit_scale": 0.5, "softcap": 30.0, "temperature": torch.rand(tokens) + 1}
    return options | {"mask": torch.rand(tokens) > 0.2}


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_frozen_head_matches_float64_with_every_option(backend, dtype, small_blocks):
    tokens, vocab = (2300, 4500) if backend == "native" else (170, 257)
    check_frozen(*random_head((tokens,), 37, vocab, dtype, spread=30), backend, **every_option(tokens, vocab))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("share", [0.6, math.inf], ids=["some", "all"])
def test_held_logits_match_float64_with_every_option(backend, dtype, share, small_blocks):
    tokens, vocab = (2300, 4500) if backend == "native" else (200, 257)
    hold_mib = share * tokens * (vocab + 256) * max(dtype.itemsize, 2 + 2 * (dtype != torch.bfloat16)) / 2**20
    head = random_head((tokens,), 37, vocab, dtype, spread=30)
    check_against_float64(*head, backend, hold_mib=hold_mib, **every_option(tokens, vocab))


@given(
    tokens=st.integers(1, 150),
    hidden_size=st.integers(1, 70),
    vocab=st.integers(1, 2500),
    dtype=st.sampled_from(DTYPES),
    name=st.sampled_from(["native", "torch"]),
    hold_mib=st.sampled_from([0.1, 1, 9]),
)
def test_any_shape_matches_float64(tokens, hidden_size, vocab, dtype, name, hold_mib):
    torch.manual_seed(tokens)
    head, mask = random_head((tokens,), hidden_size, vocab, dtype), torch.rand(tokens) > 0.2
    check_frozen(*head, name, mask=mask)
    check_against_float64(*head, name, mask=mask, hold_mib=hold_mib)


@pytest.mark.parametrize("hold_mib", [0, 9])
def test_a_frozen_head_still_gives_the_entropys_gradient(backend, hold_mib):
    check_frozen(*random_head((2, 5), 16, 300), backend, by_entropy=1, hold_mib=hold_mib)


def test_logits_that_rise_through_the_vocabulary_or_are_banned(backend, small_blocks):
    vocab = 7000 if backend == "native" else 700
    hidden, weight, targets = random_head((4,), 8, vocab)
    for bias in (torch.linspace(-500, 0, vocab), torch.linspace(0, -500, vocab)):
        bias[: vocab // 2] = -math.inf
        check_frozen(hidden, weight, targets // 2 + vocab // 2, backend, bias=bias)
        check_against_float64(hidden, weight, targets // 2 + vocab // 2, backend, bias=bias, hold_mib=99)


@pytest.mark.parametrize("hold_mib", [0, 9])
def test_junk_at_masked_positions_has_no_effect_and_a_nan_that_counts_shows(backend, hold_mib):
    hidden, weight, targets = random_head((4,), 8, 300, torch.bfloat16)
    mask, upstream = torch.tensor([1, 0, 1, 1]), torch.tensor([1, math.nan, 1, 1])

    def gradient():
        leaf = hidden.clone().requires_grad_()
        stats = ll.token_logprobs(leaf, weight, targets, mask=mask, backend=backend, hold_mib=hold_mib)
        return torch.autograd.grad(stats.logprobs, leaf, upstream)[0]

    clean = gradient()
    hidden[1:3, 5] = math.nan
    assert torch.equal(gradient()[[0, 1, 3]], clean[[0, 1, 3]]) and not clean[1].any() and gradient()[2].isnan().all()


def test_errors_stay_within_those_of_computing_the_logits_again(backend):
    hidden, weight, targets = random_head((64,), 64, 1500, torch.bfloat16, spread=8)
    inputs = (hidden, weight, targets, (torch.randn(64), torch.zeros(64)))
    expected = truth(*inputs)[1]
    again, held = (differentiate(ll.token_logprobs, *inputs, backend=backend, hold_mib=mib)[1] for mib in (0, 9))
    stats = ll.token_logprobs(hidden.requires_grad_(), weight, targets, backend=backend)
    (frozen,) = torch.autograd.grad(stats.logprobs, hidden, inputs[3][0])
    for ours, index in ((held[0], 0), (held[1], 1), (frozen, 0)):
        assert relative_error(ours, expected[index]) < 1.05 * relative_error(again[index], expected[index])


@pytest.mark.parametrize(
    ("is_frozen", "held_tokens", "by_entropy", "counting", "matmuls"),
    [
        (False, 0, 0, 256, 4),
        (False, 128, 1, 256, 3.5),
        (False, 256, 1, 256, 3),
        (False, 128, 1, 128, 1.5),
        (True, 0, 0, 256, 2),
        (True, 0, 0, 128, 1),
        (True, 0, 1, 256, 4),
        (True, 256, 1, 256, 2),
    ],
)
@pytest.mark.parametrize("backend", ["torch", "triton"], indirect=True)
def test_the_number_of_matmuls(backend, is_frozen, held_tokens, by_entropy, counting, matmuls, monkeypatch):
    monkeypatch.setattr(torch_backend, "VOCAB_PER_BLOCK", 64)
    hidden, weight, targets = random_head((256,), 16, 64)
    head = Head(hidden, weight, None, targets.masked_fill(torch.randperm(256) >= counting, -1), torch.ones(256), 1.0, 0)
    method = Method(backend, "exact", "exact", 8, not is_frozen, is_frozen, hold_bytes=held_tokens * 4 * 65)
    tokens_projected = []
    for kernel in (projection.projection_kernel, kernels.triton.logit_gradient.logit_gradient_kernel):

        def run(*arguments, real=kernel.run, **keywords):
            tokens_projected.append(int((keywords["targets_ptr"] >= 0).sum()))
            return real(*arguments, **keywords)

        monkeypatch.setattr(kernel, "run", run)

    def in_place(sums, left, right, **_):
        return 2 * math.prod(left) * right[1]

    with FlopCounterMode(display=False, custom_mapping={torch.ops.aten.addmm_: in_place}) as counter:
        forward = ForwardPass(head, method, blank_samples(hidden, weight, method), seed=0, floor=None)
        stats, upstream = forward.run(), torch.randn(3, 256) * torch.tensor([[1], [1], [by_entropy]])
        BackwardPass(head, backend, stats, upstream, Needs(True, not is_frozen, False)).run(forward.kept)
    assert counter.get_total_flops() / (2 * 16 * 64) + sum(tokens_projected) == matmuls * 256


def saved_mib(hidden, weight, targets, **options):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda saved: sizes.append(saved.nbytes), lambda _: None):
        ll.token_logprobs(hidden, weight, targets, **options)
    return (sum(sizes) - hidden.nbytes - weight.nbytes) / 2**20


def test_no_more_is_held_than_was_allowed_or_can_be_used():
    hidden, weight, targets = random_head((800,), 32, 20_000, torch.bfloat16, spread=8)
    head = (hidden, weight.requires_grad_(), targets)
    assert (
        saved_mib(*head) < 0.1 and 7 < saved_mib(*head, hold_mib=10) < 10 and 30 < saved_mib(*head, hold_mib=1e9) < 33
    )
    assert saved_mib(*head, gradient="auto", hold_mib=99) == saved_mib(*head, gradient="sampled")


@pytest.mark.parametrize("trains_head", [False, True])
def test_auto_takes_the_shorter_ways_where_it_does_not_sample(trains_head, monkeypatch):
    hidden, weight, targets = random_head((600,), 32, 20_000, spread=1)
    helds, real = [], kernels.native.dense_backward
    monkeypatch.setattr(kernels.native, "dense_backward", lambda *a, **k: helds.append(k["held"]) or real(*a, **k))
    options = {"gradient": "auto", "logits": "auto", "hold_mib": 20}
    stats = ll.token_logprobs(hidden.requires_grad_(), weight.requires_grad_(trains_head), targets, **options)
    stats.logprobs.sum().backward()
    assert [held.tokens for held in helds] == [256] * trains_head
    assert relative_error(hidden.grad, truth(hidden, weight, targets, (torch.ones(600), torch.zeros(600)))[1][0]) < 2e-5


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("hold_mib", [0, 9])
def test_a_second_backward_and_checkpointing_give_the_same_gradients(hold_mib, reentrant):
    hidden, weight, targets = random_head((5,), 8, 400)

    def loss(hidden):
        return ll.token_logprobs(hidden, weight, targets, hold_mib=hold_mib).logprobs.sum()

    value = loss(hidden.requires_grad_())
    (first,) = torch.autograd.grad(value, hidden, retain_graph=True)
    checkpoint(loss, hidden, use_reentrant=reentrant).backward()
    assert torch.equal(first, torch.autograd.grad(value, hidden)[0]) and torch.equal(first, hidden.grad)


@pytest.mark.parametrize("value", [-1, math.nan, "9", True, None])
def test_a_bad_amount_is_named(value):
    with pytest.raises((TypeError, ValueError), match="hold_mib must be"):
        ll.token_logprobs(*random_head((3,), 4, 9), hold_mib=value)


@pytest.mark.slow
@pytest.mark.parametrize(("trains_head", "hold_mib"), [(False, 0), (True, 0.3)])
def test_one_compiled_graph_serves_every_token_count(trains_head, hold_mib):
    def loss(hidden, weight, targets):
        return ll.token_logprobs(hidden, weight, targets, hold_mib=hold_mib).logprobs.sum()

    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, dynamic=True)
    for tokens, stance in ((7, "default"), (90, "fail_on_recompile"), (500, "fail_on_recompile")):
        hidden, weight, targets = random_head((tokens,), 16, 300)
        leaves = (hidden.requires_grad_(), weight.requires_grad_(trains_head))[: 1 + trains_head]
        with torch.compiler.set_stance(stance):
            grads = [torch.autograd.grad(function(hidden, weight, targets), leaves) for function in (loss, compiled)]
        torch.testing.assert_close(*grads, rtol=1e-4, atol=1e-5)

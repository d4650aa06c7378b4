import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import random_head, relative_error

import lambertloss as ll


def loss_and_gradients(function, hidden, weight, *arguments, dtype=torch.float32, **options):
    leaves = [x.detach().to(dtype).requires_grad_() for x in (hidden, weight)]
    out = function(*leaves, *arguments, **options)
    scales = torch.arange(1, out.loss.numel() + 1).view(out.loss.shape)
    extras = 0.1 * out.log_ratio.sum() + 0.2 * out.entropy.sum()
    return out, torch.autograd.grad((out.loss * scales).sum() + extras, leaves)


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("packed", [False, True])
def test_the_fused_loss_matches_float64(backend, gradient, reduction, packed):
    shape = (12,) if packed else (4, 3)
    hidden, weight, targets = random_head(shape, 8, 33)
    mask = torch.tensor([1, 0, 1] * 4).view(shape)
    old = torch.where(mask.bool(), -torch.rand(shape) * 4, torch.tensor([math.nan, -math.inf] * 6).view(shape))
    options = {"beta": 0.3, "mask": mask, "reduction": reduction, "temperature": 0.7}
    options["cu_seqlens"] = torch.tensor([0, 5, 5, 12, 12], dtype=torch.int32) if packed else None
    inputs = (hidden, weight, targets, old, torch.randn(4))
    out, grads = loss_and_gradients(ll.fused_regression_loss, *inputs, backend=backend, gradient=gradient, **options)
    true, true_grads = loss_and_gradients(ll.reference.fused_regression_loss, *inputs, dtype=torch.float64, **options)
    torch.testing.assert_close(tuple(out), tuple(true), check_dtype=False, rtol=1e-5, atol=1e-5)
    for actual, expected in zip(grads, true_grads, strict=True):
        assert relative_error(actual, expected) < (1e-5 if gradient == "exact" else 0.015)


def test_the_loss_by_hand():
    # Uniform over 4 tokens, against an old policy at 1/2: each token's log-ratio is -log 2.
    targets, old = torch.tensor([[0, 1, 2], [3, -100, -100]]), torch.full((2, 3), math.log(0.5))
    out = ll.LambertLoss(beta=0.5)(torch.zeros(2, 3, 2), torch.ones(4, 2), targets, old, torch.tensor([1.0, -1.0]))
    assert out.log_ratio.tolist() == pytest.approx([-3 * math.log(2), -math.log(2)])
    assert out.loss.item() == pytest.approx(((1.5 * math.log(2) + 1) ** 2 + (0.5 * math.log(2) - 1) ** 2) / 2)


@pytest.mark.parametrize("shape", [(2, 3), (2, 0), (0, 3)])
def test_with_nothing_to_count_the_loss_stays_in_the_graph(backend, gradient, shape):
    hidden, weight, targets = random_head(shape, 8, 20)
    inputs = (hidden, weight, targets, torch.zeros(shape), torch.full(shape[:1], 2.0))
    options = {"beta": 0.1, "mask": torch.zeros(shape), "backend": backend, "gradient": gradient}
    out, grads = loss_and_gradients(ll.fused_regression_loss, *inputs, **options)
    assert out.loss == (4 if shape[0] else 0)
    assert all(grad.eq(0).all() for grad in grads)


def test_a_nan_that_counts_stays_in_its_sequence_and_reaches_the_loss(backend):
    old = torch.tensor([0, math.nan, 0, 0])
    options = {"beta": 0.1, "cu_seqlens": torch.tensor([0, 2, 4]), "backend": backend}
    out = ll.fused_regression_loss(*random_head((4,), 8, 20), old, torch.ones(2), **options)
    assert out.loss.isnan() and out.log_ratio.isnan().tolist() == [True, False]


@given(st.lists(st.integers(0, 9), min_size=1, max_size=6))
def test_packed_sums_never_cross_a_boundary(lengths):
    new, old = torch.randn(2, sum(lengths), dtype=torch.float64)
    sums = ll.sequence_log_ratio(new, old, cu_seqlens=torch.tensor([0, *lengths]).cumsum(0))
    torch.testing.assert_close(sums, torch.stack([part.sum() for part in (new - old).split(lengths)]))


def test_a_long_bfloat16_log_ratio_is_precise():
    hidden, weight, targets = random_head((1, 4096), 64, 2000, torch.bfloat16, spread=8)
    old = ll.reference.token_logprobs(hidden.double(), weight.double(), targets).logprobs
    assert ll.fused_regression_loss(hidden, weight, targets, old, torch.zeros(1), beta=1).log_ratio.abs() < 0.002


def test_the_regularized_likelihood_has_the_regression_gradient_over_two_beta():
    logprobs, old, advantages = torch.randn(3, 5).double().requires_grad_(), torch.randn(3, 5).double(), torch.randn(3)
    log_ratio = ll.sequence_log_ratio(logprobs, old)
    likelihood = ll.regularized_likelihood_loss(ll.sequence_sum(logprobs), log_ratio, advantages, beta=0.2)
    (first,) = torch.autograd.grad(likelihood, logprobs, retain_graph=True)
    (second,) = torch.autograd.grad(ll.regression_loss(log_ratio, advantages, beta=0.2), logprobs)
    torch.testing.assert_close(first, second / 0.4)


def test_grpo_is_the_clipped_surrogate():
    logprobs, old = (torch.randn(4, 6).double() * 0.3).requires_grad_(), torch.zeros(4, 6).double()
    advantages, mask = (
        torch.tensor([1.0, -2.0, 0.0, 0.5]).double(),
        torch.arange(6) < torch.tensor([[6], [3], [2], [1]]),
    )
    ratio, column = logprobs.exp(), advantages[:, None]
    expected = -((torch.minimum(ratio * column, ratio.clamp(0.8, 1.2) * column) * mask).sum(1) / mask.sum(1)).mean()
    actual = ll.grpo_loss(logprobs, old.masked_fill(~mask, math.nan), advantages, mask=mask)
    torch.testing.assert_close(actual, expected)
    torch.testing.assert_close(torch.autograd.grad(actual, logprobs), torch.autograd.grad(expected, logprobs))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": 0}, "beta must be positive"),
        ({"beta": torch.tensor(0.1)}, "beta must be a Python number"),
        ({"reduction": "average"}, "reduction must be one of"),
        ({"advantages": torch.zeros(2, 1)}, r"advantages must have shape \(2,\)"),
        ({"old_logprobs": torch.zeros(5)}, "old_logprobs must have shape"),
        ({"cu_seqlens": None}, "or packed .N. with cu_seqlens"),
        ({"cu_seqlens": torch.tensor([0, 2, 5])}, "cu_seqlens must start at 0"),
        ({"cu_seqlens": torch.tensor([0, 7, 6])}, "cu_seqlens must start at 0"),
        ({"cu_seqlens": torch.tensor([1, 2, 6])}, "cu_seqlens must start at 0"),
    ],
)
def test_bad_input_names_the_argument(change, message):
    options = {"old_logprobs": torch.zeros(6), "advantages": torch.zeros(2), "cu_seqlens": torch.tensor([0, 2, 6])}
    with pytest.raises((ValueError, TypeError), match=message):
        ll.fused_regression_loss(*random_head((6,), 4, 9), **{"beta": 0.1, **options, **change})

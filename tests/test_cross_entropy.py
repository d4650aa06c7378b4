import importlib.metadata
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from oracle import random_head, relative_error

import lambertloss as ll
from lambertloss.head.logprobs import Options, all_stats, prepare


def compare(head, reduction, label_smoothing, z_loss, limit=2e-5, **method):
    hidden, weight, targets, bias = head
    counts, temperature = targets != -100, torch.rand(targets.shape) + 0.5
    wide = [leaf.double().requires_grad_() for leaf in (hidden.nan_to_num(), weight, bias)]
    logits = (F.linear(*wide) * 0.7 / temperature[..., None]).flatten(0, -2)
    losses = F.cross_entropy(logits, targets.flatten(), label_smoothing=label_smoothing, reduction="none")
    losses = (losses + z_loss * logits.logsumexp(1).square() * counts.flatten()).view(targets.shape)
    expected = {"none": losses, "sum": losses.sum(), "mean": losses.sum() / counts.sum()}[reduction]

    leaves = [leaf.clone().requires_grad_() for leaf in (hidden, weight, bias)]
    options = {"bias": leaves[2], "logit_scale": 0.7, "temperature": temperature, **method}
    actual = ll.cross_entropy(
        *leaves[:2], targets, reduction=reduction, label_smoothing=label_smoothing, z_loss=z_loss, **options
    )
    torch.testing.assert_close(actual.double(), expected, rtol=max(2e-5, limit / 20), atol=2e-5)
    upstream = torch.rand(actual.shape) + 0.5
    grads = torch.autograd.grad(actual, leaves, upstream), torch.autograd.grad(expected, wide, upstream.double())
    assert max(map(relative_error, *grads)) < limit


@pytest.mark.parametrize("mode", ["exact", "sampled", "screened"])
def test_smoothing_and_z_loss_match_float64_in_every_mode_in_one_pass(backend, mode):
    hidden, weight, targets = random_head((2, 5), 24, 700, spread=4)
    hidden[0, 1], targets[0, 1] = math.nan, -100
    method = {"gradient": "sampled" if mode == "sampled" else "exact", "backend": backend}
    if mode == "screened" and backend != "torch":
        method["logits"] = "screened"
    before = sum(ll.logits_counts().values())
    compare((hidden, weight, targets, torch.randn(700)), "mean", 0.1, 0.01, 2e-5 if mode == "exact" else 0.02, **method)
    assert sum(ll.logits_counts().values()) == before + 1


@given(
    tokens=st.integers(1, 9),
    vocab=st.integers(2, 5000),
    reduction=st.sampled_from(["mean", "sum", "none"]),
    label_smoothing=st.sampled_from([0.0, 0.2, 1.0]),
    z_loss=st.sampled_from([0.0, 0.3]),
)
def test_any_shape_and_reduction_matches_float64(tokens, vocab, reduction, label_smoothing, z_loss):
    torch.manual_seed(vocab)
    compare((*random_head((tokens,), 7, vocab), torch.randn(vocab)), reduction, label_smoothing, z_loss, 1e-4)


def test_with_nothing_to_count_the_mean_is_nan_as_in_pytorch_and_the_sum_is_zero():
    hidden, weight, _ = random_head((3,), 4, 9)
    options = {"targets": torch.full((3,), -100), "label_smoothing": 0.1, "z_loss": 0.1}
    assert ll.cross_entropy(hidden, weight, **options).isnan()
    ll.cross_entropy(hidden, weight.requires_grad_(), reduction="sum", **options).backward()
    assert not weight.grad.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"label_smoothing": 0.1, "softcap": 30.0}, "under a softcap"),
        ({"label_smoothing": 1.5}, "between 0 and 1"),
        ({"z_loss": -1}, "z_loss"),
        ({"reduction": "batchmean"}, "reduction"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ll.cross_entropy(*random_head((3,), 4, 9), **options)


@pytest.mark.parametrize("logits", ["exact", "screened"])
@pytest.mark.filterwarnings("ignore:the torch back end")
def test_the_largest_other_logit_is_exact_in_every_mode(backend, logits):
    hidden, weight, targets = random_head((7,), 24, 700, spread=6)
    true_logits = hidden.double() @ weight.double().T
    targets[:3] = true_logits[:3].argmax(1)
    stats = all_stats(prepare(hidden, weight, targets, Options(backend=backend, logits=logits)))
    expected = true_logits.scatter(1, targets[:, None], -math.inf).amax(1)
    torch.testing.assert_close(stats[3].double(), expected, rtol=0, atol=2e-5)


def test_the_version_is_the_installed_one():
    assert ll.__version__ == importlib.metadata.version("lambertloss")

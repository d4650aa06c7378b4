"""Random pairs of heads, and their divergence in float64 by the textbook formulas."""

import torch
from oracle import GRADIENT_TOLERANCE, random_head, relative_error

import lambertloss as ll

KINDS = {
    "reverse_kl": {"kind": "reverse_kl"},
    "forward_kl": {"kind": "forward_kl"},
    "jsd": {"kind": "jsd", "teacher_share": 0.3},
}


def random_pair(shape, vocab, widths=(16, 24), dtypes=(torch.float32, torch.float32), spread=2.0):
    student, teacher = (
        random_head(shape, *own, spread)[:2] for own in zip(widths, (vocab, vocab), dtypes, strict=True)
    )
    return *student, *teacher


def trained_pair(tokens, vocab, width=32, distance=0.3, dtype=torch.float32):
    """Peaked heads with a few common rows, of which the teacher is the student with noise in its hidden states."""
    hidden, weight, _ = random_head((tokens,), width, vocab, spread=3.0)
    hidden[:, 0], weight[:, 0] = 4, -0.4 * torch.arange(1.0, vocab + 1).log()[torch.randperm(vocab)] + 5
    noise = distance * torch.randn(hidden.shape)
    noise[:, 0] = 0
    return tuple(x.to(dtype) for x in (hidden, weight, hidden + noise, weight))


def differentiate(function, heads, upstream, bias=None, dtype=None, trains_head=True, **options):
    """The outputs, and the gradients by the student's hidden states, weight and bias."""
    hidden, weight, *teacher = (x.detach().to(dtype or x.dtype) for x in heads)
    bias = None if bias is None else bias.detach().to(dtype or bias.dtype)
    leaves = [x.requires_grad_() for x in ((hidden, weight, bias) if trains_head else (hidden,)) if x is not None]
    outputs = function(hidden, weight, *teacher, bias=bias, **options)
    return outputs, torch.autograd.grad(outputs, leaves, [g.to(outputs[0].dtype) for g in upstream])


def truth(heads, upstream, **options):
    return differentiate(ll.reference.token_divergence, heads, upstream, dtype=torch.float64, **options)


def check_divergence(heads, method, by_entropy=1.0, limit=2e-5, noise=0.0, **options):
    """`limit`: on any value, in nats and relative. `noise`: the gradients' relative error beyond their rounding."""
    upstream = torch.randn(2, *heads[0].shape[:-1])
    upstream[1] *= by_entropy
    outputs, grads = differentiate(ll.token_divergence, heads, upstream, **method, **options)
    true_outputs, true_grads = truth(heads, upstream, **options)
    for actual, expected in zip(outputs, true_outputs, strict=True):
        assert actual.dtype == torch.float32 and (actual >= 0).all()
        torch.testing.assert_close(actual.double(), expected.detach(), rtol=limit, atol=limit)
    rounding = max(GRADIENT_TOLERANCE[x.dtype] for x in heads[:2])
    for actual, expected in zip(grads, true_grads, strict=True):
        assert actual.shape == expected.shape and relative_error(actual, expected) <= rounding + noise
    return outputs, grads

"""Random heads, and their comparison with the float64 reference."""

import torch

import lambertloss as ll

# Relative L2 error of a gradient: a few roundings to its dtype.
GRADIENT_TOLERANCE = {torch.float32: 2e-5, torch.float16: 1e-3, torch.bfloat16: 8e-3}


def random_head(shape, hidden_size, vocab, dtype=torch.float32, spread=2.0):
    hidden = torch.randn(*shape, hidden_size).to(dtype)
    weight = (torch.randn(vocab, hidden_size) * spread / hidden_size**0.5).to(dtype)
    return hidden, weight, torch.randint(vocab, shape)


def relative_error(actual, expected):
    return ((actual.double() - expected).norm() / expected.norm().clamp(min=1e-30)).item()


def differentiate(function, hidden, weight, targets, upstream, bias=None, dtype=None, **options):
    """The outputs, and the gradients by hidden, weight and bias."""
    leaves = [x.detach().to(dtype or x.dtype).requires_grad_() for x in (hidden, weight, bias) if x is not None]
    stats = function(leaves[0], leaves[1], targets, bias=None if bias is None else leaves[2], **options)
    return stats, torch.autograd.grad(stats, leaves, [g.to(stats.logprobs.dtype) for g in upstream])


def truth(hidden, weight, targets, upstream, **options):
    return differentiate(ll.reference.token_logprobs, hidden, weight, targets, upstream, dtype=torch.float64, **options)


def check_against_float64(hidden, weight, targets, backend, gradient="exact", upstream=None, **options):
    upstream = torch.randn(2, *targets.shape) if upstream is None else upstream
    stats, grads = differentiate(
        ll.token_logprobs, hidden, weight, targets, upstream, backend=backend, gradient=gradient, **options
    )
    true_stats, true_grads = truth(hidden, weight, targets, upstream, **options)
    for actual, expected in zip(stats, true_stats, strict=True):
        assert actual.dtype == torch.float32
        torch.testing.assert_close(actual.double(), expected, rtol=2e-5, atol=2e-5)
    noise = 0.06 if gradient == "sampled" else 0  # twice sqrt(eps)
    for actual, expected in zip(grads, true_grads, strict=True):
        assert relative_error(actual, expected) <= GRADIENT_TOLERANCE[hidden.dtype] + noise
    return stats, grads

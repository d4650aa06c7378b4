"""Random heads, and their comparison with the float64 reference."""

import torch

import lambertloss as ll
from lambertloss.kernels.forward_pass import ForwardPass, Method, blank_samples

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


def check_against_float64(hidden, weight, targets, backend, gradient="exact", upstream=None, hold_mib=0, **options):
    upstream = torch.randn(2, *targets.shape) if upstream is None else upstream
    method = {"backend": backend, "gradient": gradient, "hold_mib": hold_mib}
    stats, grads = differentiate(ll.token_logprobs, hidden, weight, targets, upstream, **method, **options)
    true_stats, true_grads = truth(hidden, weight, targets, upstream, **options)
    for actual, expected in zip(stats, true_stats, strict=True):
        assert actual.dtype == torch.float32
        torch.testing.assert_close(actual.double(), expected, rtol=2e-5, atol=2e-5)
    noise = 0.06 if gradient == "sampled" else 0  # twice sqrt(eps)
    for actual, expected in zip(grads, true_grads, strict=True):
        assert relative_error(actual, expected) <= GRADIENT_TOLERANCE[hidden.dtype] + noise
    return stats, grads


def check_frozen(hidden, weight, targets, backend, by_entropy=0, **options):
    upstream = torch.randn(2, *targets.shape) * torch.tensor([1, by_entropy]).view(2, *[1] * targets.ndim)
    leaf = hidden.detach().requires_grad_()
    stats = ll.token_logprobs(leaf, weight, targets, backend=backend, **options)
    with torch.no_grad():
        scored = ll.token_logprobs(hidden, weight, targets, backend=backend, **options)
    torch.testing.assert_close(stats, scored, rtol=0, atol=0)
    (grad,) = torch.autograd.grad(stats, leaf, tuple(upstream))
    options.pop("hold_mib", None)
    expected = truth(hidden, weight, targets, upstream, **options)[1][0]
    assert grad.dtype == hidden.dtype and relative_error(grad, expected) <= GRADIENT_TOLERANCE[hidden.dtype]


def zipf_head(tokens, vocab, hidden_size=16, steps=1):
    """Like a trained head: a few rows are likely, and the rest very rare. Targets are drawn from it."""
    hidden, weight, _ = random_head((steps, tokens), hidden_size, vocab, spread=2.5)
    hidden += torch.randn(hidden_size)  # real hidden states share a direction
    bias = -2 * torch.arange(1.0, vocab + 1).log()[torch.randperm(vocab)]
    return hidden, weight, torch.distributions.Categorical(logits=hidden @ weight.T + bias).sample(), bias


def check_screened(hidden, weight, targets, backend, gradient="exact", limit=5e-3, **options):
    """`limit`: in nats, on any logprob. Returns the outputs and the gradients."""
    upstream = torch.randn(2, *targets.shape)
    method = {"backend": backend, "gradient": gradient, "logits": "screened"}
    stats, grads = differentiate(ll.token_logprobs, hidden, weight, targets, upstream, **method, **options)
    true_stats, true_grads = truth(hidden, weight, targets, upstream, **options)
    torch.testing.assert_close(stats.logprobs.double(), true_stats.logprobs, rtol=1e-5, atol=limit)
    torch.testing.assert_close(stats.entropy.double(), true_stats.entropy, rtol=0, atol=6 * limit)
    noise = 0.06 if gradient == "sampled" else 2 * limit
    for actual, expected in zip(grads, true_grads, strict=True):
        assert relative_error(actual, expected) <= GRADIENT_TOLERANCE[hidden.dtype] + noise
    return stats, grads


def run_head(head, backend, logits="exact", capacity=2048, trains_head=True):
    """The stats and the samples of a forward pass."""
    method = Method(backend, logits, "sampled", capacity, trains_head)
    samples = blank_samples(head.hidden, head.weight, method)
    return ForwardPass(head, method, samples, seed=3, floor=None).run(), samples

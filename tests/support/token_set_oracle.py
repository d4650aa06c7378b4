"""Logprobs of sets of tokens from the full logits."""

import torch
from oracle import relative_error


def _logits(hidden, weight, counts, bias, logit_scale=1.0, softcap=None, temperature=1.0):
    logits = (torch.where(counts[..., None], hidden, 0) @ weight.T + bias) * logit_scale
    return (softcap * torch.tanh(logits / softcap) if softcap else logits) / torch.as_tensor(temperature)[..., None]


def selected(hidden, weight, ids, mask=True, **options):
    counts = (ids != -100) & torch.as_tensor(mask)[..., None]
    return _logits(hidden, weight, counts.any(-1), **options).log_softmax(-1).gather(-1, ids * counts) * counts


def within_support(hidden, weight, targets, support, mask=True, **options):
    counts = (targets != -100) & mask
    inside = (support[..., None] == torch.arange(len(weight))).any(-2) | ~counts[..., None]
    logprobs = _logits(hidden, weight, counts, **options).masked_fill(~inside, -1e4).log_softmax(-1)
    entropy = -(logprobs.exp() * logprobs).sum(-1)
    return logprobs.gather(-1, (targets * counts)[..., None])[..., 0] * counts, entropy * counts


def compare(function, reference, head, ids, options, method, tolerance, rows=slice(None)):
    """`rows`: this rank's part of the weight and the bias."""
    ours = [part.detach().requires_grad_() for part in (head[0], head[1][rows], head[2][rows])]
    wide = [part.detach().double().requires_grad_() for part in head]
    actual = function(*ours[:2], *ids, bias=ours[2], **options, **method)
    expected = reference(*wide[:2], *ids, bias=wide[2], **options)
    actual, expected = (torch.stack(x) if isinstance(x, tuple) else x for x in (actual, expected))
    torch.testing.assert_close(actual.double(), expected, rtol=2e-5, atol=2e-5)
    upstream = torch.randn(actual.shape)
    grads, truth = torch.autograd.grad(actual, ours, upstream), torch.autograd.grad(expected, wide, upstream.double())
    for grad, true in zip(grads, (truth[0], truth[1][rows], truth[2][rows]), strict=True):
        assert relative_error(grad, true) <= tolerance or (not true.any() and grad.abs().sum() < 1e-6)

import weakref

import pytest
import torch
from oracle import random_head, relative_error

import lambertloss as ll
from lambertloss.head import low_rank


@pytest.mark.parametrize("mode", ["exact", "sampled", "auto"])
def test_it_is_the_merged_head_and_keeps_no_copy_of_the_weight(mode, monkeypatch):
    hidden, weight, targets = random_head((2, 150), 16, 33_001, spread=8)
    leaves = [hidden, weight, torch.randn(2, 150, 3), torch.randn(33_001, 3), torch.randn(33_001)]
    options = {"softcap": 40.0, "temperature": 0.8, "mask": torch.rand(2, 150) > 0.1}
    wide = [leaf.double().requires_grad_() for leaf in leaves]
    joined = torch.cat(wide[0:3:2], -1), torch.cat(wide[1:4:2], 1)
    expected = torch.stack(ll.reference.token_logprobs(*joined, targets, bias=wide[4], **options))

    copies, real = [], low_rank.all_stats
    monkeypatch.setattr(
        low_rank, "all_stats", lambda c, s: copies.append(weakref.ref(c.weight.untyped_storage())) or real(c, s)
    )
    leaves = [leaf.requires_grad_() for leaf in leaves]
    stats = torch.stack(low_rank.low_rank_logprobs(*leaves[:4], targets, bias=leaves[4], gradient=mode, **options))
    assert [copy() for copy in copies] == [None] * low_rank.SLABS
    torch.testing.assert_close(stats.double(), expected, rtol=2e-5, atol=2e-5)
    upstream = torch.randn(stats.shape)
    grads = torch.autograd.grad(stats, leaves, upstream), torch.autograd.grad(expected, wide, upstream.double())
    assert max(map(relative_error, *grads)) < (2e-5 if mode == "exact" else 0.01)


def test_screened_logits_serve_it_too():
    hidden, weight, targets = random_head((40,), 64, 33_001, spread=8)
    features, update = torch.randn(40, 8), torch.randn(33_001, 8) / 4
    joined = torch.cat([hidden, features], 1).double(), torch.cat([weight, update], 1).double()
    before = ll.logits_counts()["screened"]
    logprobs = low_rank.low_rank_logprobs(hidden, weight, features, update, targets, logits="screened").logprobs
    assert ll.logits_counts()["screened"] == before + low_rank.SLABS
    torch.testing.assert_close(logprobs.double(), ll.reference.token_logprobs(*joined, targets)[0], rtol=0, atol=2e-3)

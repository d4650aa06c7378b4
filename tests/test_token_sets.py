import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import GRADIENT_TOLERANCE, random_head, relative_error
from token_set_oracle import compare, selected, within_support
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import lambertloss as ll
from lambertloss.kernels import gather_ops, torch_backend


def random_sets(shape, size, vocab):
    ids = torch.rand(*shape, vocab).argsort(-1)[..., :size]
    return ids.masked_fill((torch.rand(ids.shape) < 0.3) & (torch.arange(size) != size // 2), -100)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("mode", ["exact", "sampled", "auto"])
def test_every_option_matches_float64(backend, mode, dtype, monkeypatch):
    monkeypatch.setattr(torch_backend, "COPIED_ELEMENTS", 300)
    hidden, weight, _ = random_head((2, 5), 20, 90, dtype, spread=6)
    ids, mask = random_sets((2, 5), 6, 90), torch.arange(10).view(2, 5) != 3
    hidden[0, 3], ids[0, 3], ids[1, 1] = math.nan, 10**9, -100
    options = {"logit_scale": 0.5, "softcap": 9.0, "temperature": torch.rand(2, 5) + 0.5, "mask": mask}
    method, tolerance = {"gradient": mode, "backend": backend}, GRADIENT_TOLERANCE[dtype] + 0.02 * (mode == "sampled")
    head = (hidden, weight, torch.randn(90))
    compare(ll.selected_logprobs, selected, head, (ids,), options, method, tolerance)
    compare(ll.support_logprobs, within_support, head, (ids[..., 3], ids), options, method, tolerance)


@given(tokens=st.integers(0, 9), size=st.integers(1, 12), seed=st.integers(0, 999))
def test_any_shape_matches_float64(tokens, size, seed):
    torch.manual_seed(seed)
    head, ids = (*random_head((tokens,), 5, 12)[:2], torch.randn(12)), random_sets((tokens,), size, 12)
    compare(ll.selected_logprobs, selected, head, (ids.repeat(1, 2),), {}, {}, 2e-5)  # an id may repeat
    compare(ll.support_logprobs, within_support, head, (ids[:, size // 2], ids), {}, {}, 2e-5)


def test_a_confident_token_keeps_its_precision_and_a_banned_one_harms_no_other():
    hidden, weight, ids = torch.ones(1, 1), torch.tensor([[0.0], [30.0], [1.0]]), torch.tensor([[2, 0, 1]])
    bias = torch.tensor([0, 0, -math.inf])
    assert ll.selected_logprobs(hidden, weight, ids, bias=bias)[0].tolist() == pytest.approx(
        [-math.inf, -30, -math.exp(-30)], rel=1e-5, abs=0
    )
    stats = ll.support_logprobs(hidden, weight, torch.tensor([1]), ids, bias=bias)
    assert stats.logprobs.item() == pytest.approx(-math.exp(-30), rel=1e-5, abs=0) and stats.entropy.isfinite().all()
    assert ll.selected_logprobs(hidden, weight, ids[:, :0]).shape == (1, 0)


@pytest.mark.parametrize(("support", "passes"), [(False, 1), (True, 0)])
def test_the_vocabulary_is_passed_at_most_once_and_no_buffer_holds_every_picked_row(support, passes):
    seen = []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **kwargs or {})
            seen.extend((operator.name(), leaf.numel()) for leaf in tree_leaves(result)[:1] if torch.is_tensor(leaf))
            return result

    hidden, weight, _ = random_head((64,), 32, 100)
    ids = torch.rand(64, 100).argsort()[:, :40]
    with Record():
        inputs = (hidden.requires_grad_(), weight.requires_grad_(), *[ids[:, 0]] * support, ids)
        (ll.support_logprobs if support else ll.selected_logprobs)(*inputs)[0].sum().backward()
    assert sum("head_stats" in name for name, _ in seen) == passes and max(size for _, size in seen) <= 100 * 32


@pytest.mark.parametrize(
    ("support", "message"),
    [
        ([[1, 2], [3, 4]], "each target must be in its support.*got 5"),
        ([[1, 1], [5, 4]], "must not hold an id twice.*got 1"),
        ([[1, 9], [5, 4]], "support must lie in.*got 9"),
        ([[1, -1], [5, 4]], "support must lie in.*got -1"),
        ([1, 5], "support must have hidden's shape"),
    ],
)
def test_a_bad_support_is_named(support, message):
    with pytest.raises(ValueError, match=message):
        ll.support_logprobs(*random_head((2,), 4, 9)[:2], torch.tensor([1, 5]), torch.tensor(support))


@pytest.mark.slow
def test_both_compile_into_one_graph():
    def loss(hidden, weight, ids):
        within = ll.support_logprobs(hidden, weight, ids[:, 2], ids, softcap=9.0)
        return ll.selected_logprobs(hidden, weight, ids).sum() + sum(within).sum()

    leaves, ids = [part.requires_grad_() for part in random_head((7,), 8, 30)[:2]], random_sets((7,), 4, 30)
    grads = [torch.autograd.grad(f(*leaves, ids), leaves) for f in (loss, torch.compile(loss, fullgraph=True))]
    assert max(map(relative_error, *grads)) < 1e-5


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
def test_rows_that_are_in_many_supports_get_their_whole_gradient(backend, monkeypatch):
    monkeypatch.setattr(gather_ops, "PIECE", 4)
    hidden, weight, _ = random_head((31,), 20, 9)
    ids = random_sets((31,), 5, 9)
    compare(
        ll.support_logprobs,
        within_support,
        (hidden, weight, torch.randn(9)),
        (ids[:, 2], ids),
        {},
        {"backend": backend},
        2e-5,
    )

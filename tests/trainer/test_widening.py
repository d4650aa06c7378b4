import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from oracle import relative_error
from trainers import make_trainer

from lambertloss.trainer.model import widening


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    monkeypatch.setattr(widening, "TILE", 16)


def errors(function, *shapes):
    """Of the result and of each gradient, against float64."""
    narrow = [torch.randn(shape).bfloat16().requires_grad_() for shape in shapes]
    wide = [tensor.detach().double().requires_grad_() for tensor in narrow]
    expected = function(*wide)
    upstream = torch.randn(expected.shape).bfloat16()
    with widening.Widening():
        result = function(*narrow)
        gradients = torch.autograd.grad(result, narrow, upstream)
    assert result.dtype == torch.bfloat16
    pairs = zip((result, *gradients), (expected, *torch.autograd.grad(expected, wide, upstream.double())), strict=True)
    return [relative_error(ours, theirs) for ours, theirs in pairs]


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 40), st.booleans())
def test_a_linear_layer_is_rounded_once(rows, inputs, outputs, has_bias):
    assert max(errors(F.linear, (rows, inputs), (outputs, inputs), *[(outputs,)] * has_bias)) < 2**-8


@pytest.mark.parametrize("key_heads", [1, 2, 4])
@pytest.mark.parametrize("mask", [None, (5, 9), (2, 1, 5, 9), (2, 4, 5, 9)])
def test_attention_with_shared_keys_and_any_mask(key_heads, mask):
    allowed = mask and (torch.rand(mask) < 0.7).index_fill(-1, torch.tensor(0), True)

    def attend(query, key, value):
        return F.scaled_dot_product_attention(query, key, value, allowed, is_causal=not mask, enable_gqa=True)

    assert max(errors(attend, (2, 4, 5, 8), (2, key_heads, 9, 8), (2, key_heads, 9, 8))) < 2**-7


@pytest.mark.parametrize("lora_rank", [0, 4])
def test_the_trainer_widens_where_the_processor_has_no_bfloat16(tiny_task, monkeypatch, lora_rank):
    monkeypatch.setattr(widening, "TILE", 128)
    settings = tiny_task | {"compute_dtype": "bfloat16", "lora_rank": lora_rank, "activation_checkpointing": True}
    calls, product, metrics = [], widening._product, {}
    monkeypatch.setattr(widening, "_product", lambda *args, **options: calls.append(1) or product(*args, **options))
    for has_them in (True, False):
        monkeypatch.setattr(widening, "has_bfloat16_instructions", lambda has_them=has_them: has_them)
        metrics[has_them] = make_trainer(settings, lag=0, max_new_tokens=3).step()
        assert bool(calls) != has_them
    assert metrics[False]["grad_norm"] == pytest.approx(metrics[True]["grad_norm"], rel=0.03)

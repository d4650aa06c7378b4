import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import check_screened, differentiate, random_head, relative_error, truth, zipf_head
from torch.utils.checkpoint import checkpoint

import lambertloss as ll
from lambertloss import kernels
from lambertloss.kernels import auto_rule

screening = pytest.mark.parametrize("backend", ["native", "triton"], indirect=True)


def peaked_head(tokens, hidden_size, vocab):
    (hidden,), weight, (targets,), bias = zipf_head(tokens, vocab, hidden_size)
    return hidden, weight, targets, bias


@screening
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_every_option_matches_float64(backend, gradient, dtype):
    hidden, weight, targets = random_head((2, 6), 67, 900, dtype, spread=8)
    options = {"logit_scale": 0.7, "softcap": 20.0, "temperature": torch.rand(2, 6) + 0.6, "bias": torch.randn(900)}
    options["bias"][targets.max() - 1] = -math.inf
    targets[1, 1] = -100
    check_screened(hidden, weight, targets, backend, gradient, mask=torch.rand(2, 6) > 0.2, **options)


@given(
    tokens=st.integers(1, 80),
    hidden_size=st.integers(1, 300),
    vocab=st.integers(1, 3000),
    spread=st.sampled_from([0.0, 1.0, 6.0]),
    gradient=st.sampled_from(["exact", "sampled"]),
)
def test_any_shape_matches_float64(tokens, hidden_size, vocab, spread, gradient):
    torch.manual_seed(tokens)
    hidden, weight, targets = random_head((tokens,), hidden_size, vocab, spread=spread)
    check_screened(hidden, weight + 0.01 * torch.randn_like(weight), targets, "native", gradient)


@screening
def test_the_correction_takes_out_most_of_the_rough_error_over_several_chunks(backend, monkeypatch):
    module = kernels.load_backend(backend)
    monkeypatch.setattr(module, "chunk_size", lambda head: 128)
    hidden, weight, targets, bias = peaked_head(140, 128, 1500)
    expected = ll.reference.token_logprobs(hidden.double(), weight.double(), targets, bias=bias)
    logprobs, entropy = ll.token_logprobs(hidden, weight, targets, bias=bias, logits="screened", backend=backend)
    assert 1e-6 < (logprobs - expected.logprobs).square().mean().sqrt() < 3e-4
    assert (entropy - expected.entropy).square().mean().sqrt() < 2e-3


@screening
def test_shared_offsets_and_outlier_columns_cost_no_accuracy(backend):
    """As in GPT-2: logits near -100, and a few hidden columns in the hundreds."""
    hidden, weight, targets, bias = peaked_head(20, 128, 900)
    hidden[:, :3] = 200 + 30 * torch.randn(20, 3)
    weight[:, :3] = -0.17 + 0.003 * torch.randn(900, 3)
    check_screened(hidden, weight, targets, backend, bias=bias, limit=1e-3)


@screening
def test_it_repeats_bit_for_bit_and_draws_nothing_without_a_sampled_gradient(backend):
    hidden, weight, targets, bias = peaked_head(9, 32, 700)
    options = {"bias": bias, "logits": "screened", "backend": backend}
    state = torch.get_rng_state()
    with torch.no_grad():
        first = ll.token_logprobs(hidden, weight.requires_grad_(), targets, gradient="sampled", **options)
    second = ll.token_logprobs(hidden, weight, targets, **options)
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@screening
def test_masked_positions_have_no_effect_on_anything(backend, gradient):
    hidden, weight, targets, bias = peaked_head(12, 32, 700)
    mask, upstream = torch.arange(12) % 3 > 0, torch.randn(2, 12)

    def run(rows, hidden):
        torch.manual_seed(1)
        options = {"bias": bias, "mask": mask[rows], "logits": "screened", "gradient": gradient, "backend": backend}
        stats, grads = differentiate(
            ll.token_logprobs, hidden[rows], weight, targets[rows], upstream[:, rows], **options
        )
        return [part[mask[rows]] for part in (*stats, grads[0])], grads[1:], grads[0][~mask[rows]]

    without = run(mask, hidden)
    for junk in (math.nan, 1e30):
        by_token, by_row, masked = run(slice(None), hidden.masked_fill(~mask[:, None], junk))
        torch.testing.assert_close(by_token, without[0], rtol=0, atol=0)
        torch.testing.assert_close(by_row, without[1], rtol=1e-5, atol=1e-6)
        assert not masked.any()


@screening
@pytest.mark.parametrize("junk", [math.nan, math.inf])
def test_a_value_that_is_not_finite_shows_where_it_counts(backend, junk):
    hidden, weight, targets, bias = peaked_head(6, 32, 600)
    options = {"bias": bias, "logits": "screened", "backend": backend}
    clean = ll.token_logprobs(hidden, weight, targets, **options).logprobs
    broken = hidden.clone()
    broken[2, 5] = junk
    logprobs = ll.token_logprobs(broken, weight, targets, **options).logprobs
    assert logprobs.isfinite().tolist() == [True, True, False, True, True, True]
    torch.testing.assert_close(logprobs[3:], clean[3:], rtol=0, atol=2e-3)
    weight[bias.argmin(), 5] = math.nan  # in a row that no token would look at again
    assert ll.token_logprobs(hidden, weight, targets, **options).logprobs.isnan().all()


@screening
def test_a_confident_token_keeps_its_relative_precision(backend):
    hidden, weight, _ = random_head((4,), 16, 2000)
    bias, targets = torch.zeros(2000).index_fill(0, torch.tensor(7), 25.0), torch.full((4,), 7)
    logprobs = ll.token_logprobs(hidden, weight, targets, bias=bias, logits="screened", backend=backend).logprobs
    expected = ll.reference.token_logprobs(hidden.double(), weight.double(), targets, bias=bias).logprobs
    assert expected.abs().max() < 1e-5 and relative_error(logprobs, expected) < 2e-3


def test_checkpointing_sees_the_same_logprobs_and_draws():
    hidden, weight, targets, bias = peaked_head(100, 32, 700)

    def loss(weight):
        stats = ll.token_logprobs(hidden, weight, targets, bias=bias, logits="screened", gradient="sampled")
        return stats.logprobs.square().sum()

    torch.manual_seed(1)
    (plain,) = torch.autograd.grad(loss(weight.requires_grad_()), weight)
    torch.manual_seed(1)
    checkpoint(loss, weight, use_reentrant=False).backward()
    assert torch.equal(plain, weight.grad)


def test_the_torch_back_end_says_that_it_cannot_screen():
    head = random_head((3,), 8, 50)
    with pytest.warns(UserWarning, match="no 8-bit matmul"):
        stats = ll.token_logprobs(*head, logits="screened", backend="torch")
    torch.testing.assert_close(stats, ll.token_logprobs(*head, backend="torch"), rtol=0, atol=0)


def test_an_unknown_mode_is_named():
    with pytest.raises(ValueError, match=r"logits.*exact.*screened.*auto.*Auto"):
        ll.token_logprobs(*random_head((3,), 8, 50), logits="Auto")


def choice_and_errors(hidden, weight, targets, **options):
    before = ll.logits_counts()["screened"]
    logprobs = ll.token_logprobs(hidden, weight, targets, logits="auto", **options).logprobs
    expected = ll.reference.token_logprobs(hidden.double(), weight.double(), targets, **options).logprobs
    errors = (logprobs - expected).abs() - 1e-5 * expected.abs()  # float32's own, on a logprob in the hundreds
    return "screened" if ll.logits_counts()["screened"] > before else "exact", errors.clamp(min=0)


def long_rows(hidden, weight):
    weight[::1000] *= 40


def long_hidden_states(hidden, weight):
    hidden[::100] *= 30


def outlier_columns(hidden, weight):
    hidden[:, :2] *= 300
    weight[:, :2] /= 100


def outliers_in_a_few_tokens(hidden, weight):
    hidden[::150, 3] = 3000
    weight[:, 3] = 0.001 * torch.randn(len(weight))


def outliers_in_a_few_rows(hidden, weight):
    weight[5::1500, 9] = 40
    hidden[:, 9] = 0.05 * torch.randn(len(hidden))


def repeated_rows(hidden, weight):
    """Their rounding errors are all the same, so they do not average out."""
    weight[1000:] = weight[1000]


def unchanged(hidden, weight):
    pass


@pytest.mark.parametrize("temperature", [1.5, 1.0, 0.6, 0.2, 0.03])
@pytest.mark.parametrize(
    "damage",
    [
        unchanged,
        long_rows,
        long_hidden_states,
        outlier_columns,
        outliers_in_a_few_tokens,
        outliers_in_a_few_rows,
        repeated_rows,
    ],
)
def test_auto_is_never_quietly_inaccurate(damage, temperature, monkeypatch):
    monkeypatch.setattr(auto_rule, "costs", lambda *_: auto_rule.Costs(0, 0, rough_logit=0))
    hidden, weight, targets, bias = peaked_head(300, 256, 6000)
    damage(hidden, weight)
    choice, errors = choice_and_errors(hidden, weight, targets, bias=bias, temperature=temperature)
    assert errors.square().mean().sqrt() < 1e-3 and errors.max() < 1e-2
    if damage is unchanged and temperature in (1.0, 0.6, 0.03):
        assert choice == ("exact" if temperature == 0.03 else "screened")


@pytest.mark.parametrize(("tokens", "hidden_size", "vocab"), [(8, 256, 6000), (300, 32, 6000), (300, 256, 900)])
def test_auto_is_exact_on_a_small_head_or_batch(tokens, hidden_size, vocab):
    hidden, weight, targets, bias = peaked_head(tokens, hidden_size, vocab)
    choice, errors = choice_and_errors(hidden, weight, targets, bias=bias)
    assert choice == "exact" and errors.max() < 2e-5


@screening
def test_a_screen_that_is_found_wanting_after_its_first_chunk_leaves_exact_results(backend, monkeypatch):
    monkeypatch.setattr(auto_rule, "FEWEST_TOKENS", 1)
    monkeypatch.setattr(auto_rule, "costs", lambda *_: auto_rule.Costs(0, 0, rough_logit=0))
    monkeypatch.setattr(kernels, "is_asynchronous", lambda device: True)
    hidden, weight, targets, bias = peaked_head(6, 128, 4100)
    inputs, options = (hidden, weight, targets, torch.randn(2, 6)), {"bias": bias, "temperature": 0.02}
    before = ll.logits_counts()["exact"]
    stats, grads = differentiate(ll.token_logprobs, *inputs, logits="auto", gradient="auto", backend=backend, **options)
    expected, true_grads = truth(*inputs, **options)
    assert ll.logits_counts()["exact"] == before + 1
    torch.testing.assert_close(tuple(stats), tuple(expected), check_dtype=False, rtol=1e-4, atol=1e-3)
    assert max(map(relative_error, grads, true_grads)) < 0.01


def hide_a_logit(hidden, weight, spike, rest):
    """In token 7, beside a spike: values along row 99 that all round towards zero."""
    weight[:, 5] = 0
    hidden[7] = rest * weight[99].sign()
    hidden[7, 5] = spike


@pytest.mark.parametrize(("spike", "rest"), [(230, 0.6), (230, 0.3), (100, 0.35), (1000, 1), (230, 2.5)])
@pytest.mark.parametrize("is_waiting_dear", [False, True])
def test_one_token_that_rounds_badly_is_exact_and_the_others_are_screened(spike, rest, is_waiting_dear, monkeypatch):
    monkeypatch.setattr(kernels, "is_asynchronous", lambda device: is_waiting_dear)
    hidden, weight, targets, bias = peaked_head(640, 1024, 6000)
    weight /= 4
    bias[99] = bias.max() - 12
    hide_a_logit(hidden, weight, spike, rest)
    choice, errors = choice_and_errors(hidden, weight, targets, bias=bias)
    assert choice == "screened" and errors[7] < 3e-4 and errors.max() < 5e-3 and (errors > 0).sum() > 100


def test_one_row_that_rounds_badly_is_noticed(monkeypatch):
    monkeypatch.setattr(auto_rule, "costs", lambda *_: auto_rule.Costs(0, 0, rough_logit=0))
    hidden, weight, targets, bias = peaked_head(300, 1024, 6000)
    weight /= 4
    hidden[:, 5] = torch.randn(300) / 100
    weight[99], weight[99, 5], bias[99] = 0.015 * (hidden[7] - hidden.mean(0)).sign(), 40, bias.max() - 12
    assert choice_and_errors(hidden, weight, targets, bias=bias)[1].max() < 5e-3


@screening
def test_tokens_that_are_set_aside_get_their_gradient_too(backend, monkeypatch):
    monkeypatch.setattr(auto_rule, "costs", lambda *_: auto_rule.Costs(0, 0, rough_logit=0, held_logit=1))
    monkeypatch.setattr(auto_rule, "SMALLEST_VOCABULARY", 1)
    monkeypatch.setattr(auto_rule, "FEWEST_TOKENS", 1)
    monkeypatch.setattr(kernels, "is_asynchronous", lambda device: True)
    hidden, weight, targets, bias = peaked_head(40, 128, 600)
    hide_a_logit(hidden, weight, 2000, 1)
    inputs, options = (hidden, weight, targets, torch.randn(2, 40)), {"bias": bias, "mask": torch.arange(40) != 3}
    before = ll.logits_counts()["screened"]
    stats, grads = differentiate(
        ll.token_logprobs, *inputs, logits="auto", gradient="sampled", backend=backend, **options
    )
    expected, true_grads = truth(*inputs, **options)
    assert ll.logits_counts()["screened"] == before + 1 and (stats.logprobs - expected.logprobs).abs().max() < 3e-3
    assert max(map(relative_error, grads, true_grads)) < 0.03


@screening
@pytest.mark.parametrize("factor", [1e4, 1e12])
@pytest.mark.parametrize("operand", ["hidden", "weight"])
def test_one_very_long_row_spoils_no_other(backend, operand, factor):
    hidden, weight, targets, bias = peaked_head(20, 128, 900)
    if operand == "hidden":
        hidden[0] *= factor
    else:
        weight[0], bias[0], targets = weight[0] * factor, -math.inf, targets.clamp(min=1)
    logprobs = ll.token_logprobs(hidden, weight, targets, bias=bias, logits="screened", backend=backend).logprobs
    expected = ll.reference.token_logprobs(hidden.double(), weight.double(), targets, bias=bias).logprobs
    assert (logprobs - expected)[1:].abs().max() < 2e-3

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracle import check_against_float64, differentiate, random_head, relative_error, truth
from torch.utils.checkpoint import checkpoint

import lambertloss as ll
from lambertloss.kernels.backward_pass import BackwardPass

DTYPES = [torch.float32, torch.bfloat16, torch.float16]


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_option_together_follows_the_documented_order(backend, gradient, dtype):
    hidden, weight, targets = random_head((2, 9), 37, 301, dtype, spread=30)
    targets[0, 3] = -100
    options = {"bias": torch.randn(301), "logit_scale": 0.5, "softcap": 30.0, "mask": torch.rand(2, 9) > 0.3}
    check_against_float64(hidden, weight, targets, backend, gradient, temperature=2.0, **options)
    check_against_float64(hidden, weight, targets, backend, gradient, temperature=torch.rand(2, 9) + 1, **options)


@given(
    tokens=st.integers(1, 40),
    hidden_size=st.integers(1, 70),
    vocab=st.integers(2, 520),
    dtype=st.sampled_from(DTYPES),
    seed=st.integers(0, 2**16),
)
def test_any_shape_matches_float64(backend, tokens, hidden_size, vocab, dtype, seed):
    torch.manual_seed(seed)
    hidden, weight, targets = random_head((tokens,), hidden_size, vocab, dtype)
    check_against_float64(hidden, weight, targets, backend, mask=torch.rand(tokens) > 0.2)


@pytest.mark.parametrize("name", ["native", "torch"])
def test_many_slabs_and_token_chunks(name, gradient):
    hidden, weight, targets = random_head((2400,), 24, 4200)
    check_against_float64(hidden, weight, targets, name, gradient, mask=torch.rand(2400) > 0.1, bias=torch.randn(4200))


def test_each_token_gets_its_own_upstream_value(backend, gradient):
    hidden, weight, targets = random_head((2,), 8, 50)
    for upstream in (torch.tensor([0.0, 1.0]), torch.ones(()).expand(2), torch.randn(4)[::2]):
        check_against_float64(hidden, weight, targets, backend, gradient, upstream=(upstream, upstream))


def test_the_entropy_alone_has_a_gradient(backend, gradient):
    upstream = (torch.zeros(5), torch.ones(5))
    _, grads = check_against_float64(*random_head((5,), 8, 50), backend, gradient, upstream=upstream)
    assert grads[0].norm() > 0.1


@pytest.mark.parametrize("vocab", [65, 129, 241, 257, 2049])
def test_padding_columns_stay_out_of_the_logsumexp(backend, vocab):
    hidden, weight, targets = random_head((3,), 8, vocab, spread=0.1)
    stats, _ = check_against_float64(hidden, weight, targets, backend, bias=torch.full((vocab,), -15.0))
    assert (stats.logprobs < 0).all()


def test_strided_inputs_pass_their_gradient_to_the_backbone(backend, gradient):
    hidden, weight, targets = random_head((3, 6), 16, 70)
    check_against_float64(hidden[:, :-1], weight.T.contiguous().T, targets[:, 1:], backend, gradient)
    check_against_float64(hidden[0, :, ::2], weight[:, ::2], targets[0], backend, gradient)
    hidden.requires_grad_()
    ll.token_logprobs(hidden[:, :-1], weight, targets[:, 1:], backend=backend).logprobs.sum().backward()
    assert hidden.grad[:, :-1].ne(0).all() and hidden.grad[:, -1].eq(0).all()


@pytest.mark.parametrize(("shape", "hidden_size", "vocab"), [((1,), 1, 1), ((3,), 5, 1), ((), 4, 9), ((1,), 1, 7)])
def test_sizes_of_one(backend, gradient, shape, hidden_size, vocab):
    check_against_float64(*random_head(shape, hidden_size, vocab), backend, gradient)


@pytest.mark.parametrize(("dtype", "margin"), [(torch.bfloat16, 7.0), (torch.bfloat16, 20.0), (torch.float32, 40.0)])
def test_a_confident_target_keeps_the_relative_precision_of_its_gradient(backend, gradient, dtype, margin):
    weight = torch.tensor([[margin], [0.0]], dtype=dtype, requires_grad=True)
    stats = ll.token_logprobs(
        torch.ones(1, 1, dtype=dtype), weight, torch.tensor([0]), backend=backend, gradient=gradient
    )
    stats.logprobs.sum().backward()
    rest = 1 / (1 + math.exp(margin))
    assert weight.grad.flatten().tolist() == pytest.approx([rest, -rest], rel=0.01, abs=0)
    assert stats.logprobs.item() == pytest.approx(math.log1p(-rest), rel=1e-5, abs=0)


@pytest.mark.parametrize("banned", [5, 2100, 2199])
@pytest.mark.parametrize("value", [-math.inf, torch.finfo(torch.float32).min])
def test_banned_tokens_leave_entropy_and_gradients_finite(backend, gradient, banned, value):
    hidden, weight, _ = random_head((3,), 8, 2200)
    bias = torch.zeros(2200)
    bias[:banned] = value
    _, grads = check_against_float64(hidden, weight, torch.full((3,), 2199), backend, gradient, bias=bias)
    assert grads[1][:banned].eq(0).all()


def test_a_banned_target_has_logprob_minus_infinity(backend):
    hidden, weight, _ = random_head((2,), 8, 20)
    bias = torch.zeros(20).index_fill(0, torch.tensor(3), -math.inf)
    stats, _ = check_against_float64(hidden, weight, torch.tensor([3, 4]), backend, bias=bias)
    assert stats.logprobs[0] == -math.inf


def test_nothing_at_a_masked_position_has_any_effect(backend, gradient):
    hidden, weight, targets = random_head((6,), 8, 40)
    mask, upstream, temperature = torch.tensor([1, 0, 1, 0, 0, 1]), torch.randn(2, 6), torch.ones(6)

    def run():
        torch.manual_seed(1)
        options = {"mask": mask, "temperature": temperature, "backend": backend, "gradient": gradient}
        return differentiate(ll.token_logprobs, hidden, weight, targets, upstream, **options)

    clean = run()
    hidden[1], hidden[3], targets[1], targets[4] = math.nan, -math.inf, 10**12, -7
    upstream[:, 3], temperature[4] = math.nan, 0
    torch.testing.assert_close(run(), clean, rtol=0, atol=0)
    assert clean[0].logprobs[mask == 0].eq(0).all() and clean[0].entropy[mask == 0].eq(0).all()


def test_a_nan_that_counts_shows_in_values_and_gradients(backend, gradient):
    hidden, weight, targets = random_head((4,), 8, 300)
    hidden[2, 5] = math.nan
    options = {"backend": backend, "gradient": gradient}
    stats, grads = differentiate(ll.token_logprobs, hidden, weight, targets, torch.ones(2, 4), **options)
    assert stats.logprobs.isnan().tolist() == stats.entropy.isnan().tolist() == [False, False, True, False]
    assert grads[0][2].isnan().all() and grads[1].isnan().any()
    weight[299, 0] = math.nan
    assert ll.token_logprobs(hidden, weight, targets, **options).logprobs.isnan().all()


def test_offsets_beyond_32_bits(backend, gradient):
    # The storage is never touched between the rows, so it costs address space only.
    hidden, weight, targets = random_head((3,), 16, 3, torch.float16)
    far = torch.empty(2**31 + 64, dtype=torch.float16)
    far_weight = far.as_strided((3, 16), (2**30 + 8, 1)).copy_(weight)
    far_hidden = far.as_strided((3, 16), (2**30 + 8, 1), 16).copy_(hidden)
    check_against_float64(far_hidden, far_weight, targets, backend, gradient)


@pytest.mark.parametrize("name", ["native", "torch"])
def test_more_than_65536_tokens(name):
    check_against_float64(*random_head((66_000,), 4, 11), name)


def test_autocast_and_a_float32_weight(backend, gradient):
    hidden, weight, targets = random_head((7,), 16, 90, torch.bfloat16)  # values that no cast changes
    upstream = torch.randn(2, 7)
    expected = truth(hidden, weight, targets, upstream)
    options = {"backend": backend, "gradient": gradient}
    mixed = differentiate(ll.token_logprobs, hidden, weight.float(), targets, upstream, **options)
    with torch.autocast(hidden.device.type, torch.bfloat16):
        cast = differentiate(ll.token_logprobs, hidden.float(), weight.float(), targets, upstream, **options)
    for stats, grads in (mixed, cast):
        assert relative_error(stats.logprobs, expected[0].logprobs) < 1e-6
        assert grads[1].dtype == torch.float32 and relative_error(grads[1], expected[1][1]) < 0.02


def test_float16_with_a_loss_scale_and_identical_rows(backend):
    hidden, weight, targets = random_head((1,), 16, 40, torch.float16, spread=0.3)
    rows = (hidden / 8192).expand(1024, 16)
    upstream = (torch.full((1024,), 2.0**16), torch.zeros(1024))
    check_against_float64(rows, weight, targets.expand(1024), backend, upstream=upstream)


@pytest.mark.parametrize("trained", [0, 1, 2])
def test_only_the_gradients_that_were_asked_for_are_computed(backend, gradient, trained, monkeypatch):
    real, returned = BackwardPass.run, []
    monkeypatch.setattr(BackwardPass, "run", lambda *arguments: returned.append(real(*arguments)) or returned[-1])
    hidden, weight, targets = random_head((5,), 8, 60)
    inputs = [hidden, weight, torch.randn(60)]
    expected = truth(hidden, weight, targets, (torch.ones(5), torch.zeros(5)), bias=inputs[2])[1][trained]
    inputs[trained].requires_grad_()
    ll.token_logprobs(hidden, weight, targets, bias=inputs[2], backend=backend, gradient=gradient)[0].sum().backward()
    assert [grad is not None for grad in returned[0][:3]] == [index == trained for index in range(3)]
    assert relative_error(inputs[trained].grad, expected) < 0.01


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_second_backward_and_checkpointing_give_the_same_gradients(backend, gradient, reentrant):
    hidden, weight, targets = random_head((5,), 8, 400)
    hidden.requires_grad_()

    def loss(hidden):
        return sum(ll.token_logprobs(hidden, weight, targets, backend=backend, gradient=gradient, eps=0.1)).sum()

    torch.manual_seed(1)
    value = loss(hidden)
    (first,) = torch.autograd.grad(value, hidden, retain_graph=True)
    assert torch.equal(first, torch.autograd.grad(value, hidden)[0])
    torch.manual_seed(1)
    checkpoint(loss, hidden, use_reentrant=reentrant).backward()
    assert torch.equal(first, hidden.grad)


def test_bfloat16_gradients_are_closer_than_eager(backend):
    hidden, weight, targets = random_head((48,), 64, 1500, torch.bfloat16, spread=8)
    upstream = (torch.randn(48), torch.zeros(48))
    exact = truth(hidden, weight, targets, upstream)[1]
    ours = differentiate(ll.token_logprobs, hidden, weight, targets, upstream, backend=backend)[1]
    eager = differentiate(ll.reference.token_logprobs, hidden, weight, targets, upstream)[1]
    for index in range(2):
        assert relative_error(ours[index], exact[index]) < relative_error(eager[index], exact[index])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"targets": torch.tensor([0, 1, 9])}, r"targets must lie in \[0, V\).*got 9"),
        ({"targets": torch.tensor([0, -1, 2])}, "targets must lie.*got -1"),
        ({"targets": torch.zeros(3)}, "targets must be torch.int64"),
        ({"targets": torch.zeros(4, dtype=torch.long)}, "targets must have shape"),
        ({"targets": [0, 1, 2]}, "targets must be a tensor"),
        ({"hidden": torch.zeros(3, 4, dtype=torch.float64)}, "hidden must be torch.float32"),
        ({"weight": torch.zeros(4, 9)}, r"weight must have shape \[V, 4\]"),
        ({"weight": torch.zeros(9, 4, device="meta")}, "weight is on meta"),
        ({"bias": torch.zeros(8)}, "bias must have shape"),
        ({"mask": torch.ones(2)}, "mask must have shape"),
        ({"mask": torch.tensor([1, 0.5, 0])}, "mask must be bool or hold only 0 and 1"),
        ({"temperature": 0.0}, "temperature must be positive"),
        ({"temperature": torch.tensor([1, -1.0, 1])}, "temperature must be positive"),
        ({"temperature": torch.ones(2)}, "temperature must have shape"),
        ({"temperature": torch.ones(3, requires_grad=True)}, "temperature gets no gradient"),
        ({"softcap": -1.0}, "softcap must be positive"),
        ({"logit_scale": math.nan}, "logit_scale must be positive"),
        ({"eps": 1e-9}, "eps must lie"),
        ({"gradient": "fast"}, "gradient must be one of"),
        ({"backend": "cuda"}, "backend must be one of"),
    ],
)
def test_bad_input_names_the_argument(change, message):
    arguments = dict(zip(("hidden", "weight", "targets"), random_head((3,), 4, 9), strict=True))
    with pytest.raises((ValueError, TypeError), match=message):
        ll.token_logprobs(**arguments | change)


def test_a_named_backend_that_cannot_run_raises(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(RuntimeError, match="Triton needs GPU tensors"):
        ll.token_logprobs(*random_head((3,), 4, 9), backend="triton")

"""What only compiled kernels can show. `-p ptxsim.plugin` supplies the emulated GPU."""

import pytest
import torch
from divergences import KINDS, check_divergence, trained_pair
from kernel_names import ALL
from oracle import check_against_float64, check_frozen, check_screened, differentiate, random_head
from token_set_oracle import compare, within_support

import lambertloss as ll
from lambertloss.kernels.triton import configs, projection
from lambertloss.tools.device_check import comparisons

CPU = torch.device("cpu")


def test_every_kernel_matches_float64(emulated_gpu, monkeypatch):
    """Over two chunks, with common rows and ragged edges."""
    monkeypatch.setattr(configs, "CHUNK_BYTES", 1)
    hidden, weight, targets = comparisons.random_head(170, 200, 1300, torch.bfloat16, CPU)
    mask = torch.rand(170) > 0.1
    check_against_float64(hidden, weight, targets, "triton", mask=mask, hold_mib=0.4)  # of the first 128 tokens
    check_frozen(hidden, weight, targets, "triton", mask=mask)
    check_against_float64(hidden, weight, targets, "triton", "sampled", mask=mask)
    check_screened(hidden, weight, targets, "triton", "sampled", mask=mask)
    ids, options = torch.rand(170, 1300).argsort()[:, :5], {"backend": "triton"}
    compare(
        ll.support_logprobs, within_support, (hidden, weight, torch.randn(1300)), (ids[:, 0], ids), {}, options, 8e-3
    )
    inputs = (targets.view(2, 85), -torch.rand(2, 85), torch.randn(2))
    loss = ll.fused_regression_loss(hidden.view(2, 85, -1), weight, *inputs, beta=0.01, **options).loss
    expected = ll.reference.fused_regression_loss(hidden.view(2, 85, -1).double(), weight.double(), *inputs, beta=0.01)
    assert loss.item() == pytest.approx(expected.loss.item(), rel=1e-4)
    pair = trained_pair(40, 600, dtype=torch.bfloat16)
    check_divergence(pair, options, **KINDS["jsd"])
    check_divergence(pair, options | {"gradient": "sampled", "logits": "screened"}, limit=5e-3, noise=0.05)
    assert emulated_gpu.totals().keys() == ALL


def test_no_program_grows_with_a_rows_popularity(emulated_gpu):
    hidden, weight, targets = random_head((1024,), 16, 4096, torch.bfloat16, spread=1)
    longest = []
    for wanting in (128, 1024):
        hidden[:, 0], weight[:, 0], weight[:2, 0] = torch.arange(1024) < wanting, 0, 8
        emulated_gpu.launches.clear()
        inputs = (hidden, weight, targets.masked_fill(hidden[:, 0] > 0, 0), torch.randn(2, 1024))
        differentiate(ll.token_logprobs, *inputs, backend="triton", gradient="sampled", eps=1 / 32)
        longest.append([launch.longest.warp for launch in emulated_gpu.launches])
    assert all(popular < 1.25 * less for less, popular in zip(*longest, strict=True))


@pytest.mark.parametrize("mode", [("exact", "exact"), ("sampled", "screened")])
def test_a_healthy_gpu_passes_the_check_at_a_hidden_size_of_4096_and_in_a_second_span(mode, monkeypatch):
    monkeypatch.setattr(projection, "SPAN", 512)
    monkeypatch.setattr(comparisons, "choose_backend", lambda *_: "triton")
    head = comparisons.random_head(260, 4096, 700, torch.bfloat16, CPU)
    comparison = comparisons.compare_at_size(head, *mode)
    assert not comparison.failure
    if mode == ("exact", "exact"):
        assert comparison.value_error < 8 * comparisons.VALUE_TOLERANCE / 5  # a fifth of the limit


@pytest.mark.slow
@pytest.mark.parametrize("dtype", comparisons.GRADIENT_TOLERANCE)
@pytest.mark.parametrize(("gradient", "logits"), comparisons.MODES)
def test_the_comparisons_of_lambertloss_check(dtype, gradient, logits):
    assert not comparisons.compare("triton", dtype, gradient, CPU, logits).failure


@pytest.mark.slow
@pytest.mark.parametrize(("gradient", "logits"), comparisons.MODES)
def test_its_comparisons_of_the_divergence(gradient, logits):
    assert not comparisons.compare_divergence("triton", gradient, CPU, logits).failure


@pytest.mark.slow
@pytest.mark.parametrize(("gradient", "logits"), comparisons.MODES[:3])
@pytest.mark.parametrize("rank", range(6))
def test_every_candidate_is_right_and_gives_the_same_bits_in_any_order(
    emulated_gpu, rank, gradient, logits, monkeypatch
):
    chosen = {kernel: some[rank] for kernel, some in configs.candidates(CPU).items() if rank < len(some)}
    monkeypatch.setattr(configs, "tuned", lambda device: chosen)
    hidden, weight, targets = comparisons.random_head(150, 320, 1300, torch.bfloat16, CPU)
    hidden[::5] /= 8  # flat rows, which fill their samples
    check, results = check_against_float64 if logits == "exact" else check_screened, []
    for emulated_gpu.seed in (0, 1):
        torch.manual_seed(1)
        results.append(check(hidden, weight, targets, "triton", gradient, mask=torch.rand(150) > 0.1))
    torch.testing.assert_close(*results, rtol=0, atol=0)

"""The main job on the compiled kernels: a pretrained model takes a Lambert step."""

import pytest
import torch
from oracle import relative_error
from transformers import AutoModelForCausalLM, AutoTokenizer

import lambertloss as ll
from benchmarks.support.smollm2 import text_windows


def lambert_step(folder, length, **options):
    """The loss, the gradients, and the loss after the step. The body is in float32, and the head in bfloat16."""
    model = AutoModelForCausalLM.from_pretrained(folder).eval()
    windows = text_windows(AutoTokenizer.from_pretrained(folder), length)[:4]
    advantages = ll.lambert_advantage(torch.tensor([1.0, 0, 0, 1]), beta=0.1)

    def head():
        hidden = model.transformer(windows[:, :-1]).last_hidden_state
        return hidden.bfloat16(), model.lm_head.weight.bfloat16(), windows[:, 1:]

    old_logprobs = ll.token_logprobs(*head(), temperature=1.02).logprobs.detach()
    loss = ll.fused_regression_loss(*head(), old_logprobs, advantages, beta=0.1, **options).loss
    loss.backward()
    torch.optim.SGD(model.parameters(), lr=2e-4).step()
    with torch.no_grad():
        after = ll.fused_regression_loss(*head(), old_logprobs, advantages, beta=0.1).loss
    body = torch.cat([parameter.grad.flatten() for parameter in model.transformer.h.parameters()])
    return loss.item(), (body, model.lm_head.weight.grad), after.item()


@pytest.mark.parametrize(
    ("gradient", "logits"),
    [
        ("exact", "exact"),
        ("sampled", "screened"),
        pytest.param("sampled", "exact", marks=pytest.mark.slow),
        pytest.param("auto", "exact", marks=pytest.mark.slow),
    ],
)
def test_distilgpt2_takes_the_native_back_ends_step_on_an_emulated_h100(emulated_gpu, distilgpt2, gradient, logits):
    if emulated_gpu.capability != 90:
        pytest.skip("one GPU is enough")
    length = 48 if gradient == "auto" else 32  # with fewer tokens, sampling would not pay
    expected_loss, expected_grads, expected_after = lambert_step(distilgpt2, length, backend="native")
    loss, grads, after = lambert_step(distilgpt2, length, backend="triton", gradient=gradient, logits=logits)
    errors = [relative_error(*pair) for pair in zip(grads, expected_grads, strict=True)]
    print(f"loss {loss:.6f} for {expected_loss:.6f}, then {after:.6f} for {expected_after:.6f}; gradients {errors}")
    assert ("row_picker_kernel" in emulated_gpu.totals()) == (gradient != "exact")
    assert loss == pytest.approx(expected_loss, rel=2e-3)
    # Triton and AMX round the logits' gradient to bfloat16, and the others do not. That alone moves this body's by 2%.
    assert errors[0] < 0.04 and errors[1] < 0.01
    assert after < 0.9 * loss and after == pytest.approx(expected_after, rel=0.05)

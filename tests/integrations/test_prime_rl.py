"""prime-rl is not on PyPI, so this checks our side of the hook against a stand-in for its two containers."""

import sys
from types import SimpleNamespace

import pytest
import torch

from lambertloss.integrations.prime_rl import lambert_loss


def test_one_sequence(monkeypatch):
    monkeypatch.setitem(sys.modules, "prime_rl.trainer.rl.loss", SimpleNamespace(LossOutputs=SimpleNamespace))
    logprobs, mask = torch.tensor([-9.0, -1.0, -2.0], requires_grad=True), torch.tensor([False, True, True])
    inputs = SimpleNamespace(
        trainer_logprobs=logprobs,
        inference_logprobs=torch.full((3,), -2.0),
        advantages=torch.full((3,), 0.5),
        loss_mask=mask,
    )
    lambert_loss(inputs, beta=0.1).loss.backward()
    assert logprobs.grad.tolist() == pytest.approx([0, -0.1, -0.1])  # 2 * 0.1 * (0.1 * 1 - 0.6)


@pytest.mark.parametrize(
    ("weights", "loss", "grad"),
    [
        (None, 0.25, [0, -0.1, -0.1]),
        ([9, 1, 3], 0.5, [0, -0.1, -0.3]),
        ([1, 0, 1], 0.36, [0, 0, -0.12]),
        ([1, 0, 0], 0, [0] * 3),
    ],
)
def test_a_tokens_weight_scales_its_gradient(monkeypatch, weights, loss, grad):
    monkeypatch.setitem(sys.modules, "prime_rl.trainer.rl.loss", SimpleNamespace(LossOutputs=SimpleNamespace))
    logprobs = torch.tensor([-9.0, -1.0, -2.0], requires_grad=True)
    fields = {"inference_logprobs": torch.full((3,), -2.0), "advantages": torch.full((3,), 0.5)}
    fields |= {
        "loss_mask": torch.tensor([False, True, True]),
        "loss_weights": weights and torch.tensor(weights).float(),
    }
    result = lambert_loss(SimpleNamespace(trainer_logprobs=logprobs, **fields), beta=0.1).loss
    result.backward()
    assert result.item() == pytest.approx(loss) and logprobs.grad.tolist() == pytest.approx(grad)

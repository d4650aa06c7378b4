"""Every language model of transformers that builds tiny is reproduced, or refused by name."""

import contextlib
import re
import warnings

import pytest
import torch
import transformers
from manual import ROOT
from oracle import relative_error
from tiny_models import shrink
from transformers.models.auto import modeling_auto

from lambertloss.integrations.hf import UnsupportedModelError, fuse_head

MUST_WORK = {"llama", "qwen3", "gemma2", "cohere", "minicpm3", "aya_vision", "cohere2_vision", "xlstm", "mpt", "t5"}
KINDS = {
    "AutoModelForImageTextToText": modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES,
    "AutoModelForSeq2SeqLM": modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
    "AutoModelForCausalLM": modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
}


def build(kind, family):
    """The model, its inputs and its own logits; None if it does not build or run at this size."""
    with contextlib.suppress(Exception):
        config, loader = shrink(transformers.AutoConfig.for_model(family)), getattr(transformers, kind)
        with torch.device("meta"):
            if sum(p.numel() for p in loader.from_config(config).parameters()) > 2e7:
                return None
        model, ids = loader.from_config(config).float().eval(), torch.randint(3, 100, (2, 6))
        inputs = {"input_ids": ids, "use_cache": False} | (
            {"decoder_input_ids": ids} if config.is_encoder_decoder else {}
        )
        if (head := model.get_output_embeddings()) is not None:
            head.weight.detach().normal_(0, 0.5)  # large enough for a softcap to matter
        logits = model(**inputs).logits
        return (model, inputs, logits) if logits.isfinite().all() else None
    return None


def gradient_of(model, values):
    grads = torch.autograd.grad(values.sum(), [p for p in model.parameters() if p.requires_grad], allow_unused=True)
    return torch.cat([grad.flatten() for grad in grads if grad is not None])


def gives_its_own_results(model, inputs, logits):
    targets = torch.randint(3, 100, (2, 6))
    expected = logits.double().log_softmax(-1).gather(-1, targets[..., None])[..., 0]
    logprobs = fuse_head(model)(**inputs, targets=targets).logprobs
    same = torch.allclose(logprobs.double(), expected, rtol=1e-4, atol=1e-4)
    try:
        own_gradient = gradient_of(model, expected)
    except RuntimeError:
        own_gradient = None  # the model has no backward pass of its own at this size
    else:
        same &= relative_error(gradient_of(model, logprobs), own_gradient) < 1e-3
    with contextlib.suppress(UnsupportedModelError), torch.no_grad():
        loss = fuse_head(model, labels=True)(**inputs, labels=targets, skip_logits=True).loss
        same &= torch.allclose(loss, fuse_head(model, labels=False)(**inputs, labels=targets).loss, rtol=1e-4)
    return same, own_gradient is not None


@pytest.mark.slow
def test_no_architecture_is_wrong_or_crashes():
    warnings.simplefilter("ignore")
    matched, refused, wrong, without_gradient = [], [], [], []
    for kind, families in KINDS.items():
        for family in families:
            if not (built := build(kind, family)):
                continue
            try:
                same, has_gradient = gives_its_own_results(*built)
            except UnsupportedModelError:
                refused.append(family)
                continue
            (matched if same else wrong).append(family)
            if not has_gradient:
                without_gradient.append(family)
    print(f"{len(matched)} match; refused: {refused}; no gradient of their own: {without_gradient}")
    claimed = int(re.search(r"(\d+) tiny architectures", (ROOT / "docs/integrations.md").read_text()).group(1))
    assert not wrong and len(matched) - len(without_gradient) >= claimed and set(matched) >= MUST_WORK

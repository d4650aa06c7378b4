"""Every language model of transformers that builds tiny is reproduced, or refused by name."""

import contextlib
import warnings

import pytest
import torch
import transformers
from transformers.models.auto import modeling_auto

from lambertloss.integrations.hf import UnsupportedModelError, fuse_head

SIZES = {
    **dict.fromkeys(("hidden_size", "d_model", "n_embd", "embedding_dim", "emb_dim", "embedding_size"), 32),
    **dict.fromkeys(("intermediate_size", "ffn_dim", "d_ff", "decoder_ffn_dim", "encoder_ffn_dim", "d_inner"), 32),
    **dict.fromkeys(("moe_intermediate_size", "shared_expert_intermediate_size", "word_embed_proj_dim"), 32),
    **dict.fromkeys(("num_hidden_layers", "n_layer", "n_layers", "num_layers", "decoder_layers", "encoder_layers"), 2),
    **dict.fromkeys(("num_decoder_layers", "num_encoder_layers", "num_blocks", "depth"), 2),
    **dict.fromkeys(("num_attention_heads", "num_key_value_heads", "n_head", "n_heads", "num_heads"), 2),
    **dict.fromkeys(("decoder_attention_heads", "encoder_attention_heads", "num_experts_per_tok"), 2),
    **dict.fromkeys(("num_experts", "num_local_experts", "n_routed_experts"), 4),
    **dict.fromkeys(("n_group", "topk_group", "pad_token_id", "bos_token_id", "eos_token_id"), 1),
    **dict.fromkeys(("head_dim", "kv_lora_rank", "q_lora_rank", "qk_rope_head_dim", "v_head_dim"), 16),
    "vocab_size": 120,
}
MUST_WORK = {"llama", "qwen3", "gemma2", "cohere", "minicpm3", "aya_vision", "cohere2_vision", "xlstm", "mpt", "t5"}
KINDS = {
    "AutoModelForImageTextToText": modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES,
    "AutoModelForSeq2SeqLM": modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
    "AutoModelForCausalLM": modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
}


def shrink(config):
    for key, value in SIZES.items():
        with contextlib.suppress(Exception):
            if isinstance(getattr(config, key), int):
                setattr(config, key, 128 if config.model_type == "xlstm" and value == 32 else value)
    for name in getattr(config, "sub_configs", ()):
        if getattr(config, name, None) is not None:
            shrink(getattr(config, name))
    return config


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
            head.weight.normal_(0, 0.5)  # large enough for a softcap to matter
        logits = model(**inputs).logits
        return (model, inputs, logits) if logits.isfinite().all() else None
    return None


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "fewest"), zip(KINDS, (30, 15, 100), strict=True))
@torch.no_grad()
def test_no_architecture_is_wrong_or_crashes(kind, fewest):
    warnings.simplefilter("ignore")
    matched, refused, wrong = [], [], []
    for family in KINDS[kind]:
        if not (built := build(kind, family)):
            continue
        (model, inputs, logits), targets = built, torch.randint(3, 100, (2, 6))
        try:
            logprobs = fuse_head(model)(**inputs, targets=targets).logprobs
        except UnsupportedModelError:
            refused.append(family)
            continue
        expected = logits.double().log_softmax(-1).gather(-1, targets[..., None])[..., 0]
        same = torch.allclose(logprobs.double(), expected, rtol=1e-4, atol=1e-4)
        with contextlib.suppress(UnsupportedModelError):
            loss = fuse_head(model, labels=True)(**inputs, labels=targets, skip_logits=True).loss
            same &= torch.allclose(loss, fuse_head(model)(**inputs, labels=targets).loss, rtol=1e-4)
        (matched if same else wrong).append(family)
    print(f"{kind}: {len(matched)} match; refused: {refused}")
    assert not wrong and len(matched) >= fewest and MUST_WORK & set(KINDS[kind]) <= set(matched)

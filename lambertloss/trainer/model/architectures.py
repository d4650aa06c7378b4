"""What the trainer knows of an architecture: which class loads it, and whether its sequences can be packed."""

from typing import Any

from transformers import AutoModelForCausalLM, AutoModelForImageTextToText
from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES

from lambertloss.sampling.own_decoding import rope_switch

# Their layers mix tokens only by causal attention, with at most a sliding window, and take positions from
# `position_ids`. No short probe could show that of every length, so a test holds each of them to its own forward pass.
_PACKED = """
    apertus arcee aria_text biogpt bitnet cohere cohere2 cohere2_moe cwm deepseek_v3 diffllama ernie4_5 ernie4_5_moe
    exaone4 exaone_moe flex_olmo gemma gemma2 gemma3 gemma3_text glm glm4 glm4_moe glm4_moe_lite gpt2 gpt_bigcode
    gpt_neox granite granitemoe granitemoeshared helium hyperclovax jais2 jetmoe llama minicpm3 minimax_m2 ministral
    mistral mixtral nanochat olmo olmo2 olmo3 olmoe opt persimmon phi phi3 qwen2 qwen3 qwen3_moe seed_oss
    smollm3 solar_open starcoder2 youtu
"""
PACKED = frozenset(_PACKED.split())


def loader_of(config: Any) -> Any:
    """A vision-language model is loaded whole, so that its export is one too."""
    is_multimodal = (
        config.model_type in MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES and config.get_text_config() is not config
    )
    return AutoModelForImageTextToText if is_multimodal else AutoModelForCausalLM


def has_experts(config: Any) -> bool:
    text = config.get_text_config()
    return any(getattr(text, key, 0) for key in ("num_experts", "num_local_experts", "n_routed_experts"))


def _has_softcap(config: Any) -> bool:
    return bool(getattr(config.get_text_config(), "attn_logit_softcapping", None))


def why_not_packed(config: Any, *, has_flash_attn: bool) -> str:
    """ "" if the trainer's packing and decoding equal the model's own forward pass."""
    if config.model_type not in PACKED:
        return f"packing is not known to be right for {config.model_type}"
    if rope_switch(config):
        return "its rotary embeddings depend on the length of the input"
    if _has_softcap(config) and not has_flash_attn:
        return "its attention has a softcap, which needs flash-attn"
    return ""


def own_attention(config: Any) -> str | None:
    """None is transformers' choice. That is SDPA where it can be, which would drop a softcap."""
    return "eager" if _has_softcap(config) else None

import contextlib

import torch
from transformers import AutoConfig, AutoModelForCausalLM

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
    **dict.fromkeys(
        ("head_dim", "global_head_dim", "kv_lora_rank", "q_lora_rank", "qk_rope_head_dim", "v_head_dim"), 16
    ),
    "vocab_size": 120,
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


def tiny(family, **options):
    sizes = {"vocab_size": 51, "hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "head_dim": 16}
    heads = {
        "num_attention_heads": 2,
        "num_key_value_heads": 1,
        "pad_token_id": 0,
        "bos_token_id": 1,
        "eos_token_id": 2,
    }
    config = AutoConfig.for_model(family, initializer_range=0.2, **sizes | heads | options)
    model = AutoModelForCausalLM.from_config(config, experts_implementation="eager").eval()
    if model.lm_head.bias is not None:
        torch.nn.init.normal_(model.lm_head.bias)
    return model


def own_logprobs(model, ids, targets):
    return model(input_ids=ids).logits.log_softmax(-1).gather(-1, targets[..., None])[..., 0]


def logprobs_of(model, prompt, completion):
    ids = torch.tensor([prompt + completion])
    return own_logprobs(model, ids[:, :-1], ids[:, 1:])[0, len(prompt) - 1 :]

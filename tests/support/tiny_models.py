import torch
from transformers import AutoConfig, AutoModelForCausalLM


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

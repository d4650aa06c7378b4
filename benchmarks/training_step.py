"""One whole step (body, head, AdamW) of a small model with Qwen3's vocabulary: what the head's gain is worth."""

from typing import Any

import torch

import lambertloss as ll
from benchmarks.contenders import CONTENDERS
from benchmarks.inputs import DEVICE, QWEN3_VOCAB, Case
from benchmarks.measure import now

SEQUENCES, LENGTH, HIDDEN_SIZE, LAYERS = 4, 256, 512, 12


def measure(rounds: int) -> list[dict[str, Any]]:
    from transformers import Qwen3Config, Qwen3ForCausalLM

    torch.manual_seed(0)
    sizes = {"hidden_size": HIDDEN_SIZE, "intermediate_size": 3 * HIDDEN_SIZE, "num_hidden_layers": LAYERS}
    heads = {"num_attention_heads": 8, "num_key_value_heads": 4, "head_dim": 64}
    model = Qwen3ForCausalLM(Qwen3Config(vocab_size=QWEN3_VOCAB, **sizes, **heads)).to(DEVICE)
    torch.nn.init.normal_(model.lm_head.weight, std=8 / HIDDEN_SIZE**0.5)  # as peaked as a trained head
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-6, fused=True)
    tokens = torch.randint(QWEN3_VOCAB, (SEQUENCES, LENGTH + 1), device=DEVICE)
    functions = {name: CONTENDERS[name]() for name in ("both-auto", "auto", "exact", "eager", "torch.compile")}

    def step(name: str) -> dict[str, float]:
        start = now()
        with torch.autocast(DEVICE, torch.bfloat16, enabled=DEVICE == "cuda"):
            hidden = model.model(tokens[:, :-1], use_cache=False).last_hidden_state.flatten(0, 1)
            logprobs = functions[name](hidden, model.lm_head.weight, tokens[:, 1:].flatten()).view(SEQUENCES, -1)
        log_ratio = ll.sequence_log_ratio(logprobs, logprobs)
        ll.regression_loss(log_ratio, torch.ones_like(log_ratio), beta=0.01).backward()
        optimizer.step()
        optimizer.zero_grad()
        return {"seconds": now() - start}

    turns = [{name: step(name) for name in functions} for _ in range(rounds + 1)][1:]
    case = Case("step", "peaked", SEQUENCES * LENGTH, HIDDEN_SIZE, "bfloat16" if DEVICE == "cuda" else "float32")
    return [
        {**case._asdict(), "name": name, "upcast": False, "runs": [turn[name] for turn in turns]} for name in functions
    ]

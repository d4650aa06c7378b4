"""A real pretrained model for tests and benchmarks: SmolLM2-135M-Instruct, from the hub.

`python -m benchmarks.support.smollm2` prints its folder.
"""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"
CACHE = Path(__file__).parents[2] / "build"
QUESTIONS = (
    "A train covers 120 km in 1.5 hours. What is its speed? Explain.",
    "Solve 3x + 7 = 22 step by step.",
    "Why is the sky blue?",
    "Write a Python function that reverses a list.",
    "How many primes are there below 30? List them.",
    "Tell a short story about a lighthouse.",
    "What is the area of a circle of radius 4? Show your work.",
    "Compare renting a home with buying one.",
)


def model_folder() -> Path:
    from huggingface_hub import snapshot_download

    return Path(
        snapshot_download(NAME, allow_patterns=["config.json", "*_config.json", "tokenizer.json", "model.safetensors"])
    )


def sampled_head() -> tuple[Tensor, Tensor, Tensor]:
    """Hidden states, the head's weight, and the tokens that the model drew there at temperature 1."""
    file = CACHE / "smollm2-instruct-head.pt"
    if not file.exists():
        from transformers import AutoModelForCausalLM, AutoTokenizer

        model = AutoModelForCausalLM.from_pretrained(NAME, dtype=torch.float32)
        tokenizer = AutoTokenizer.from_pretrained(NAME, padding_side="left")
        chats = [[{"role": "user", "content": question}] for question in QUESTIONS * 2]
        batch = tokenizer.apply_chat_template(chats, add_generation_prompt=True, padding=True, return_tensors="pt")
        seen: list[Tensor] = []
        model.lm_head.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][:, -1]))
        torch.manual_seed(0)
        tokens = model.generate(**batch, do_sample=True, top_k=0, max_new_tokens=96)[:, -len(seen) :]
        stops = (tokens == tokenizer.eos_token_id).long()
        drawn = stops.cumsum(1) - stops == 0
        CACHE.mkdir(exist_ok=True)
        torch.save((torch.stack(seen, 1)[drawn], model.lm_head.weight.detach(), tokens[drawn]), file)
    return torch.load(file)


def text_windows(tokenizer: Any, length: int) -> Tensor:
    """Real text that every Python has, its language reference: shuffled rows of `length + 1` tokens."""
    from pydoc_data.topics import topics

    text = " ".join(" ".join(topics.values()).split())
    windows = torch.tensor(tokenizer(text, verbose=False)["input_ids"]).unfold(0, length + 1, length)
    return windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))]


def read_with(name: str | Path, file: Path, steps: int, tokens: int, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """Hidden states `[steps, tokens, H]` on real text, the head's weight, and the next tokens. `file` caches them."""
    if not file.exists():
        from transformers import AutoModelForCausalLM, AutoTokenizer

        model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        windows = text_windows(AutoTokenizer.from_pretrained(name), length)
        batches = windows[: steps * tokens // length].view(steps, -1, length + 1)
        with torch.no_grad():
            hidden = torch.stack([model.base_model(batch[:, :-1]).last_hidden_state.flatten(0, 1) for batch in batches])
        CACHE.mkdir(exist_ok=True)
        torch.save((hidden, model.lm_head.weight.detach(), batches[..., 1:].flatten(1)), file)
    return torch.load(file)


def read_text_head(steps: int, tokens: int, length: int) -> tuple[Tensor, Tensor, Tensor]:
    return read_with(NAME, CACHE / f"smollm2-instruct-text-{steps}-{tokens}-{length}.pt", steps, tokens, length)


if __name__ == "__main__":
    print(model_folder())

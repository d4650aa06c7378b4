"""GPT-2's head on real text. It is a hard one: logits near -100, and hidden values up to 280."""

from torch import Tensor

from benchmarks.support.smollm2 import CACHE, read_with

NAME, DISTILLED = "openai-community/gpt2", "distilbert/distilgpt2"


def read_text_head(steps: int, tokens: int, length: int, name: str = NAME) -> tuple[Tensor, Tensor, Tensor]:
    return read_with(name, CACHE / f"{name.split('/')[1]}-text-{steps}-{tokens}-{length}.pt", steps, tokens, length)

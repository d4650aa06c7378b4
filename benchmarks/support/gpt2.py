"""GPT-2's head on real text. It is a hard one: logits near -100, and hidden values up to 280."""

from torch import Tensor

from benchmarks.support.smollm2 import CACHE, read_with

NAME = "openai-community/gpt2"


def read_text_head(steps: int, tokens: int, length: int) -> tuple[Tensor, Tensor, Tensor]:
    return read_with(NAME, CACHE / f"gpt2-text-{steps}-{tokens}-{length}.pt", steps, tokens, length)

"""Where a completion ends: at a stop token, at a stop text, or with the model's last position."""

import bisect
from typing import Any

from lambertloss.sampling.interface import Completion, Request, SampledPolicy, options_of
from lambertloss.sampling.truncation import first_sets


def model_positions(config: Any) -> int | None:
    """With the stretch that scaled rotary embeddings add."""
    config = config.get_text_config() if hasattr(config, "get_text_config") else config
    positions = getattr(config, "max_position_embeddings", None)
    rope = getattr(config, "rope_parameters", None) or {}
    if positions and rope.get("rope_type") == "yarn" and rope.get("factor"):
        return max(positions, int(rope.get("original_max_position_embeddings", positions) * rope["factor"]))
    if positions and rope.get("rope_type") in ("linear", "dynamic"):
        return int(positions * rope["factor"])
    return positions


class Endings:
    """Every sampler's completions pass through here, so all end them alike."""

    def __init__(self, policy: SampledPolicy) -> None:
        self.policy = policy
        self.stop_ids = policy.stop_ids
        self.texts: list[str] = list(options_of(policy).stop)
        self.positions = model_positions(policy.model.config)
        self.vocabulary = len(policy.tokenizer) if self.texts else 0

    def room(self, prompt: list[int], max_new_tokens: int) -> int:
        return min(max_new_tokens, self.positions - len(prompt)) if self.positions else max_new_tokens

    def room_of(self, request: Request, max_new_tokens: int) -> int:
        return self.room(request.prompt, min(max_new_tokens, request.room or max_new_tokens))

    def _decode(self, tokens: list[int]) -> str:
        return self.policy.tokenizer.decode([token for token in tokens if token < self.vocabulary])

    def _holds_stop(self, before: list[int], tokens: list[int]) -> bool:
        # Some tokenizers drop a text's first space, so the tokens are read after the one before them.
        text = self._decode(before[-1:] + tokens).removeprefix(self._decode(before[-1:]))
        return any(stop in text for stop in self.texts)

    def has_ended(self, prompt: list[int], tokens: list[int]) -> bool:
        """With its last token."""
        if tokens[-1] in self.stop_ids or not self.texts:
            return tokens[-1] in self.stop_ids
        most = max(len(stop.encode()) for stop in self.texts)  # tokens that a stop text can span
        return self._holds_stop(tokens[-most - 1 : -most] or prompt, tokens[-most:])

    def trim(self, prompt: list[int], completion: Completion) -> Completion:
        """To the token that completes the first stop text."""
        if not self.texts:
            return completion
        tokens, logprobs = completion
        length = bisect.bisect(range(len(tokens)), False, key=lambda count: self._holds_stop(prompt, tokens[:count]))
        return Completion(tokens[:length], logprobs[:length], support=first_sets(completion.support, length))

    def cut(self, text: str) -> str:
        """Without what the last token holds beyond the stop text."""
        return text[: min((text.index(stop) + len(stop) for stop in self.texts if stop in text), default=len(text))]

    def vllm_settings(self) -> dict[str, Any]:
        if not self.texts:
            return {"stop_token_ids": self.stop_ids, "detokenize": False}
        as_we_read = {"skip_special_tokens": False, "spaces_between_special_tokens": False}
        return {"stop_token_ids": self.stop_ids, "detokenize": True, "stop": self.texts, **as_we_read}

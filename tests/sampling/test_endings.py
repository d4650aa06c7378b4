import types

from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoConfig, AutoTokenizer

from lambertloss.sampling import Completion
from lambertloss.sampling.endings import Endings
from lambertloss.trainer.config import Recipe

PIECES = st.sampled_from(["a", "b", "the", " end", ".", "\n", " ", "</answer>", "\u00e9", "\u732b"])


def test_stopping_token_by_token_and_trimming_afterwards_agree(distilgpt2):
    """The first is what the transformers sampler does, and the second what follows vLLM."""
    tokenizer, config = AutoTokenizer.from_pretrained(distilgpt2), AutoConfig.from_pretrained(distilgpt2)
    policy = types.SimpleNamespace(stop_ids=[], tokenizer=tokenizer, model=types.SimpleNamespace(config=config))

    @given(st.lists(PIECES, min_size=1).map("".join), st.data())
    def check(text, data):
        start = data.draw(st.integers(0, len(text) - 1))
        stop = text[start : start + data.draw(st.integers(1, 6))]
        policy.recipe = Recipe(stop=[stop])
        endings, prompt, tokens = Endings(policy), tokenizer.encode("So" + stop), tokenizer.encode(text + " more")
        counts = range(1, len(tokens) + 1)
        expected = next(count for count in counts if stop in tokenizer.decode(tokens[:count]))
        assert next(count for count in counts if endings.has_ended(prompt, tokens[:count])) == expected
        assert endings.trim(prompt, Completion(tokens, [0.0] * len(tokens))) == (tokens[:expected], [0.0] * expected)
        assert endings.cut(tokenizer.decode(tokens[:expected])) == text[: text.index(stop)] + stop

    check()

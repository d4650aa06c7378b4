"""A tiny Qwen3 with Qwen3's real chat template, taught to look a key up with a tool and to box the result."""

import importlib.util
import json
import random
from pathlib import Path

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

TEMPLATES = Path(importlib.util.find_spec("trl").origin).with_name("chat_templates")
MARKS = ["<|im_end|>", "<|im_start|>", "<think>", "</think>", "<tool_call>", "</tool_call>"]
MARKS += ["<tool_response>", "</tool_response>"]
VALUES = [7, 2, 9, 4, 0, 3, 8, 1, 6, 5]


def lookup(key: int) -> int:
    """Finds a key's value.

    Args:
        key: A digit.
    """
    return VALUES[key]


def call(name="lookup", **arguments):
    return f"<tool_call>\n{json.dumps({'name': name, 'arguments': arguments})}\n</tool_call>"


def between(*results):
    """What Qwen3 reads after its end token."""
    responses = "".join(f"\n<tool_response>\n{result}\n</tool_response>" for result in results)
    return f"\n<|im_start|>user{responses}<|im_end|>\n<|im_start|>assistant\n"


def _pieces(tokenizer, key, value):
    question = [{"role": "user", "content": f"Key {key}?"}]
    prompt = tokenizer.apply_chat_template(question, tools=[lookup], tokenize=False, add_generation_prompt=True)
    asking = f"<think>\nI look.\n</think>\n\n{call(key=key)}<|im_end|>"
    return prompt, asking, between(value), f"\\boxed{{{value}}}<|im_end|>"


def make_tokenizer():
    """Bytes, merged across words so that the tools' long description takes few tokens."""

    def wrapped(splitter):
        template = (TEMPLATES / "qwen3.jinja").read_text()
        return PreTrainedTokenizerFast(tokenizer_object=splitter, eos_token=MARKS[0], chat_template=template)

    splitter = Tokenizer(models.BPE())
    splitter.add_special_tokens(MARKS)
    steps = [pre_tokenizers.Digits(True), pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)]
    splitter.pre_tokenizer, splitter.decoder = pre_tokenizers.Sequence(steps), decoders.ByteLevel()
    text = "".join(_pieces(wrapped(splitter), 0, 0))
    for mark in MARKS:
        text = text.replace(mark, "\0")
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=700, special_tokens=MARKS, initial_alphabet=alphabet, show_progress=False)
    splitter.train_from_iterator(text.split("\0"), trainer)
    return wrapped(splitter)


def make_task(folder, steps=200):
    """Recipe keys. The teaching had random values, so only the tool can give the right one."""
    torch.manual_seed(0)
    tokenizer, rng = make_tokenizer(), random.Random(0)
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "max_position_embeddings": 512}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 32}
    model = Qwen3ForCausalLM(Qwen3Config(vocab_size=len(tokenizer), eos_token_id=0, **sizes, **heads))
    chats = [
        [token for piece in _pieces(tokenizer, key, value) for token in tokenizer.encode(piece)]
        for key in range(10)
        for value in range(10)
    ]
    # Of the four digits, the second and the last are copies, which are the hard part. The others are noise.
    digits = (torch.tensor(chats[0]) != torch.tensor(chats[-1]))[1:].nonzero()[:, 0]
    weights = torch.ones(len(chats[0]) - 1).index_put_((digits,), torch.tensor([0.0, 5, 0, 5]))
    optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.98))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 4e-3 * min(1, (step + 1) / 10, 3 * (steps - step) / steps)
        batch = torch.tensor(rng.sample(chats, 8))
        logits = model(input_ids=batch[:, :-1]).logits.transpose(1, 2)
        losses = torch.nn.functional.cross_entropy(logits, batch[:, 1:], reduction="none")
        (losses * weights).mean().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    rows = [{"problem": f"Key {key}?", "answer": str(value)} for key, value in enumerate(VALUES)]
    (folder / "keys.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    return {
        **{"model": str(folder), "data": str(folder / "keys.jsonl"), "tools": ["tool_model:lookup"], "instruction": ""},
        **{"max_new_tokens": 60, "max_prompt_tokens": 300, "max_turns": 3, "learning_rate": 1e-4, "beta": 0.1},
        **{"prompts_per_step": 3, "group_size": 2, "lag": 2, "steps": 4, "compute_dtype": "float32"},
    }

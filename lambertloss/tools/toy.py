"""A task that needs no download: adding a digit to a three-digit number, and a tiny Qwen3 that does it sloppily.

The warm-up teaches addition until the model mostly has it, then shows it answers with slips of the pen. That leaves
room that rewards alone can win back within a minute, on any seed.
"""

import itertools
import json
import logging
import random
from pathlib import Path
from typing import Any

import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from tqdm import tqdm
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

from lambertloss.errors import UserError
from lambertloss.integrations.hf import fuse_head
from lambertloss.trainer.run_folder import FORMAT, read_versioned, remove

log = logging.getLogger(__name__)
WORDS = ["<stop>", "+", "=", "?"]
HELD_OUT = 500
WARM_ENOUGH = 0.7  # the typical chance of a right answer at which the clean warm-up ends
MOST_CLEAN_STEPS, SLOPPY_STEPS = 1200, 60
SLIP_CHANCE = 0.3  # for each digit


def reward(completion: str, answer: str) -> float:
    """Each word's first character is a digit, so that all spellings of it count."""
    return float([word[0] for word in completion.split()] == answer.split())


def tiny_model(spellings: int = 1) -> tuple[Any, Any]:
    """With several `spellings` of each digit the vocabulary gets a long tail, like a real one."""
    words = WORDS + [f"{digit}~{n}" if n else str(digit) for n in range(spellings) for digit in range(10)]
    splitter = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, unk_token="?"))
    splitter.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "max_position_embeddings": 256}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 32}
    model = Qwen3ForCausalLM(Qwen3Config(vocab_size=len(words), eos_token_id=0, **sizes, **heads))
    return model, PreTrainedTokenizerFast(tokenizer_object=splitter, eos_token="<stop>", pad_token="<stop>")


def _row(a: int, b: int) -> dict[str, str]:
    return {"problem": " ".join(f"{a:03d}+{b}="), "answer": " ".join(f"{a + b:03d}")}


def _warm_up(model: Any, tokens: torch.Tensor, spellings: int, most_clean_steps: int) -> None:
    """Supervised steps on `tokens`: six of a problem, three digits and the stop."""
    fuse_head(model)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-3, betas=(0.9, 0.98), fused=True)
    zipf = 1 / torch.arange(1, spellings + 1) ** 1.5
    zipf /= zipf.sum()
    spelling_entropy = -3 * (zipf * zipf.log()).sum()

    bar = tqdm(desc="warm-up", unit="step", disable=not log.isEnabledFor(logging.INFO), mininterval=1)

    def step(slip_chance: float) -> float:
        batch = tokens[torch.randint(len(tokens), (64,))]
        slips = torch.randint(10, (64, 3)) + len(WORDS)
        batch[:, 6:9] = torch.where(torch.rand(64, 3) < slip_chance, slips, batch[:, 6:9])
        batch[:, 6:9] += 10 * torch.multinomial(zipf, 64 * 3, replacement=True).view(64, 3)
        logprob = model(input_ids=batch[:, :-1], targets=batch[:, 6:], logits_to_keep=4).logprobs.sum(1).mean()
        optimizer.zero_grad()
        (-logprob).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        bar.update()
        return (logprob + spelling_entropy).exp().item()

    steps, recent = 0, 0.0
    while recent < WARM_ENOUGH and steps < most_clean_steps:
        steps += 1
        optimizer.param_groups[0]["lr"] = 2e-3 * min(1, steps / 50)
        recent += 0.2 * (step(0) - recent)
    optimizer.param_groups[0]["lr"] = 5e-4
    for _ in range(SLOPPY_STEPS):
        step(SLIP_CHANCE)
    bar.close()
    log.info("warmed up for %d steps", steps + SLOPPY_STEPS)


def prepare_task(
    folder: Path, seed: int = 0, spellings: int = 1, most_clean_steps: int = MOST_CLEAN_STEPS
) -> dict[str, Any]:
    """Writes the model and the problems, unless they are there, and returns the recipe keys that train on them."""
    settings = {"format": FORMAT, "seed": seed, "spellings": spellings, "most_clean_steps": most_clean_steps}
    if (folder / "task.json").exists() and (saved := read_versioned(folder / "task.json")) | {
        "format": FORMAT
    } != settings:
        raise UserError(f"{folder} was made with other settings, {saved}; keep those, or choose another --output-dir")
    if not folder.exists():
        partial = folder.with_name(folder.name + ".partial")
        remove(partial)
        torch.manual_seed(seed)
        model, tokenizer = tiny_model(spellings)
        rows = [
            _row(*pair) for pair in random.Random(seed).sample(list(itertools.product(range(990), range(10))), 9900)
        ]
        held_out, training = rows[:HELD_OUT], rows[HELD_OUT:]
        texts = [f"{row['problem']} {row['answer']} <stop>" for row in training]
        _warm_up(model, torch.tensor(tokenizer(texts)["input_ids"]), spellings, most_clean_steps)
        model.save_pretrained(partial / "model")
        tokenizer.save_pretrained(partial / "model")
        for name, rows in (("train", training), ("held_out", held_out)):
            (partial / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        (partial / "task.json").write_text(json.dumps(settings) + "\n")
        partial.rename(folder)
    return {
        "model": str(folder / "model"),
        "data": str(folder / "train.jsonl"),
        "eval_data": [str(folder / "held_out.jsonl")],
        "reward": f"{__name__}:reward",
        "instruction": "",
        "compute_dtype": "float32",
        "max_new_tokens": 4,
        "max_prompt_tokens": 8,
        "sampler_batch": 1024,
        "micro_batch_tokens": 1024,
        "gradient": "auto",
        "old_logprobs": "sampler",
        "prompts_per_step": 16,
        "lag": 16,
        "beta": 0.3,
        "learning_rate": 2e-4,
        "steps": 384,
        "eval_every": 32,
    }

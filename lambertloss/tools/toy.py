"""Tasks that need no download, each with a tiny Qwen3 that does it sloppily.

"addition" adds a digit to a three-digit number; "expressions" has many right answers to each problem. The warm-up
teaches a task until the model mostly has it, then shows it answers with slips of the pen. That leaves room that rewards
alone can win back within a minute, on any seed.
"""

import contextlib
import itertools
import json
import logging
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

from lambertloss.errors import UserError
from lambertloss.integrations.hf import fuse_head
from lambertloss.tools import expressions
from lambertloss.trainer.output.run_folder import FORMAT, read_versioned, remove
from lambertloss.trainer.output.status import Status

log = logging.getLogger(__name__)
WORDS = ["<stop>", "+", "=", "?"]
HELD_OUT, HELD_OUT_PUZZLES = 500, 100
WARM_ENOUGH = 0.7  # the typical chance of a right answer at which the clean warm-up ends
MOST_CLEAN_STEPS, SLOPPY_STEPS = 1200, 60
SLOPPY_RATE = 5e-4
SLIP_CHANCE = 0.3  # for each digit
Task = Literal["addition", "expressions"]
_Rows = list[dict[str, str]]
_RECIPES: dict[Task, dict[str, Any]] = {
    "addition": {"reward": f"{__name__}:reward", "max_new_tokens": 4},
    "expressions": {"reward": f"{expressions.__name__}:reward", "max_new_tokens": 6},
}


def reward(completion: str, answer: str) -> float:
    """Each word's first character is a digit, so that all spellings of it count."""
    return float([word[0] for word in completion.split()] == answer.split())


def tiny_model(spellings: int = 1) -> tuple[Any, Any]:
    """With several `spellings` of each digit the vocabulary gets a long tail, like a real one."""
    return _model_of(WORDS + [f"{digit}~{n}" if n else str(digit) for n in range(spellings) for digit in range(10)])


def _model_of(words: Sequence[str], heads: int = 2) -> tuple[Any, Any]:
    splitter = Tokenizer(models.WordLevel({word: index for index, word in enumerate(words)}, unk_token="?"))
    splitter.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    sizes = {"hidden_size": 64, "intermediate_size": 128, "num_hidden_layers": 2, "max_position_embeddings": 256}
    attention = {"num_attention_heads": heads, "num_key_value_heads": heads, "head_dim": 64 // heads}
    model = Qwen3ForCausalLM(Qwen3Config(vocab_size=len(words), eos_token_id=0, **sizes, **attention))
    return model, PreTrainedTokenizerFast(tokenizer_object=splitter, eos_token="<stop>", pad_token="<stop>")


class _WarmUp:
    """Supervised steps on the last `answer_length` tokens of each row."""

    def __init__(self, model: Any, answer_length: int) -> None:
        self.model, self.length, self.steps = fuse_head(model), answer_length, 0
        self.optimizer = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.98), fused=True)
        self.status = Status("warm-up")

    def step(self, batch: torch.Tensor, rate: float) -> torch.Tensor:
        """Returns the answers' mean logprob."""
        self.steps += 1
        self.optimizer.param_groups[0]["lr"] = rate
        stats = self.model(input_ids=batch[:, :-1], targets=batch[:, -self.length :], logits_to_keep=self.length)
        logprob = stats.logprobs.sum(1).mean()
        self.optimizer.zero_grad()
        (-logprob).backward()
        torch.nn.utils.clip_grad_norm_(self.model.parameters(), 1.0)
        self.optimizer.step()
        self.status.advance()
        return logprob.detach()

    def close(self) -> None:
        self.status.close()
        log.info("warmed up for %d steps", self.steps)


def _addition(seed: int, spellings: int, most_clean_steps: int) -> tuple[Any, Any, _Rows, _Rows]:
    model, tokenizer = tiny_model(spellings)
    pairs = random.Random(seed).sample(list(itertools.product(range(990), range(10))), 9900)
    rows = [{"problem": " ".join(f"{a:03d}+{b}="), "answer": " ".join(f"{a + b:03d}")} for a, b in pairs]
    held_out, training = rows[:HELD_OUT], rows[HELD_OUT:]
    tokens = torch.tensor(tokenizer([f"{row['problem']} {row['answer']} <stop>" for row in training])["input_ids"])
    zipf = 1 / torch.arange(1, spellings + 1) ** 1.5
    zipf /= zipf.sum()
    spelling_entropy = -3 * (zipf * zipf.log()).sum()

    def batch(slip_chance: float) -> torch.Tensor:
        """Rows of six tokens of a problem, three digits and the stop."""
        some = tokens[torch.randint(len(tokens), (64,))]
        slips = torch.randint(10, (64, 3)) + len(WORDS)
        some[:, 6:9] = torch.where(torch.rand(64, 3) < slip_chance, slips, some[:, 6:9])
        some[:, 6:9] += 10 * torch.multinomial(zipf, 64 * 3, replacement=True).view(64, 3)
        return some

    with contextlib.closing(_WarmUp(model, answer_length=4)) as warm_up:
        recent = 0.0
        while recent < WARM_ENOUGH and warm_up.steps < most_clean_steps:
            logprob = warm_up.step(batch(0), rate=2e-3 * min(1, (warm_up.steps + 1) / 50))
            recent += 0.2 * ((logprob + spelling_entropy).exp().item() - recent)
        for _ in range(SLOPPY_STEPS):
            warm_up.step(batch(SLIP_CHANCE), SLOPPY_RATE)
    return model, tokenizer, training, held_out


def _expressions(seed: int, steps: int) -> tuple[Any, Any, _Rows, _Rows]:
    model, tokenizer = _model_of(WORDS + expressions.WORDS, heads=4)
    solutions = expressions.puzzles()
    rows = [{"problem": puzzle, "answer": puzzle} for puzzle in solutions]
    random.Random(seed).shuffle(rows)
    held_out, training = rows[:HELD_OUT_PUZZLES], rows[HELD_OUT_PUZZLES:]
    texts = [f"{row['problem']} {solution} <stop>" for row in training for solution in solutions[row["problem"]]]
    tokens = torch.tensor(tokenizer(texts)["input_ids"])
    digits = torch.tensor(tokenizer.convert_tokens_to_ids(list(expressions.DIGITS)))

    with contextlib.closing(_WarmUp(model, answer_length=6)) as warm_up:
        for done in range(steps):
            rate = 4e-3 * min(1, (done + 1) / 50, 2 * (steps - done) / steps)
            warm_up.step(tokens[torch.randint(len(tokens), (64,))], rate)
        for _ in range(SLOPPY_STEPS):
            some, slips = tokens[torch.randint(len(tokens), (64,))], digits[torch.randint(len(digits), (64, 3))]
            some[:, -6::2] = torch.where(torch.rand(64, 3) < SLIP_CHANCE, slips, some[:, -6::2])
            warm_up.step(some, SLOPPY_RATE)
    return model, tokenizer, training, held_out


def prepare_task(
    folder: Path, seed: int = 0, spellings: int = 1, most_clean_steps: int = MOST_CLEAN_STEPS, task: Task = "addition"
) -> dict[str, Any]:
    """Writes the model and the problems, unless they are there, and returns the recipe keys that train on them."""
    if task != "addition" and spellings != 1:
        raise UserError(f"only the addition task has spellings; remove that key for {task}")
    settings = {"seed": seed, "spellings": spellings, "most_clean_steps": most_clean_steps, "task": task}
    if (folder / "task.json").exists():
        saved = {"task": "addition"} | read_versioned(folder / "task.json")
        if any(saved.get(key) != value for key, value in settings.items()):
            raise UserError(
                f"{folder} was made with other settings, {saved}; keep those, or choose another --output-dir"
            )
    if not folder.exists():
        partial = folder.with_name(folder.name + ".partial")
        remove(partial)
        torch.manual_seed(seed)
        model, tokenizer, training, held_out = (
            _addition(seed, spellings, most_clean_steps) if task == "addition" else _expressions(seed, most_clean_steps)
        )
        model.save_pretrained(partial / "model")
        tokenizer.save_pretrained(partial / "model")
        for name, rows in (("train", training), ("held_out", held_out)):
            (partial / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        (partial / "task.json").write_text(json.dumps({"format": FORMAT} | settings) + "\n")
        partial.rename(folder)
    return {
        "model": str(folder / "model"),
        "data": str(folder / "train.jsonl"),
        "eval_data": [str(folder / "held_out.jsonl")],
        **_RECIPES[task],
        "instruction": "",
        "compute_dtype": "float32",
        "max_prompt_tokens": 8,
        "sampler_batch": 1024,
        "micro_batch_tokens": 1024,
        "gradient": "auto",
        "logits": "auto",
        "old_logprobs": "sampler",
        "prompts_per_step": 16,
        "lag": 16,
        "beta": 0.3,
        "learning_rate": 2e-4,
        "steps": 384,
        "eval_every": 32,
    }

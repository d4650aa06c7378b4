"""A few completions of each step, kept so that a person can see what is being rewarded."""

import json
import textwrap
from pathlib import Path
from typing import Any

from lambertloss.errors import UserError
from lambertloss.trainer.output.metrics import Metrics, read_metrics
from lambertloss.trainer.rollouts import Group
from lambertloss.trainer.world import World


def _spread(records: list[Metrics], count: int) -> list[Metrics]:
    """At even ranks of reward, from the best to the worst."""
    ranked = sorted(records, key=lambda record: -record["reward"])
    count = min(count, len(ranked))
    return [ranked[n * (len(ranked) - 1) // max(count - 1, 1)] for n in range(count)]


def chosen_rollouts(world: World, groups: list[Group], count: int) -> list[Metrics]:
    """Of all ranks' groups."""
    records = [
        {"step": group.step, "row": group.row, "prompt": group.problem, "completion": text, "reward": reward}
        | ({"rewards": parts} if parts else {})
        for group in groups
        for text, reward, parts in zip(group.texts, group.rewards, group.parts, strict=False)
    ]
    return _spread(world.gather_lists(_spread(records, count)), count)


def _quoted(text: Any, most: int | None = None) -> str:
    """With escapes, so that spaces and line breaks show, and a model's control characters reach no terminal."""
    text = text if most is None or len(text) <= most else f"{text[: most // 2]} ... {text[-most // 2 :]}"
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in json.dumps(text, ensure_ascii=False))


def _shown(record: Metrics) -> str:
    parts = ", ".join(f"{name} {value:.3g}" for name, value in record.get("rewards", {}).items() if value is not None)
    title = f"reward {record['reward']:.4g}{f' ({parts})' * bool(parts)}, step {record['step']}, {record['row']}"
    texts = f"prompt:     {_quoted(record['prompt'], 400)}\ncompletion: {_quoted(record['completion'])}"
    return f"{title}\n{textwrap.indent(texts, '  ')}"


def best_and_worst(run: Path, count: int, first_step: int) -> str:
    if not (run / "run.json").exists():
        raise UserError(f"{run} is not a run's folder; give the --output-dir of a training run")
    if not (records := [record for record in read_metrics(run / "rollouts.jsonl") if record["step"] >= first_step]):
        raise UserError(f"{run} has no saved completions from step {first_step} on; train with --saved-completions 4")
    sections = []
    for title, sign in (("Best", -1), ("Worst", 1)):
        chosen = sorted(records, key=lambda record: (sign * record["reward"], -record["step"]))[:count]
        sections += [f"{title} of {len(records)} saved completions:", *map(_shown, chosen)]
    return "\n\n".join(sections)


def before_and_after(run: Path, count: int = 4) -> str:
    """Held-out completions of the first and the last evaluation; "" unless there are two."""
    if len(files := sorted(run.glob("eval/step-*.jsonl"))) < 2:
        return ""
    first, last = ([json.loads(line) for line in file.read_bytes().splitlines()] for file in (files[0], files[-1]))
    earlier = {record["problem"]: record for record in reversed(first)}
    pairs = [
        (earlier[record["problem"]], record) for record in last if record["problem"] in earlier and not record["sample"]
    ]
    lines = []
    for before, after in pairs[:count]:
        lines.append(_quoted(after["problem"], 100))
        for label, record in (("before", before), ("after", after)):
            lines.append(f"  {label:6} {record['reward']:5.2f}  {_quoted(record['completion'], 200)}")
    before, after = (sum(record["reward"] for record in records) / len(records) for records in (first, last))
    return "\n".join([*lines, f"mean held-out reward: {before:.2f} before, {after:.2f} after"])

"""A few completions of each step, kept so that a person can see what is being rewarded."""

import json
import statistics
import textwrap
from pathlib import Path
from typing import Any

from lambertloss.errors import UserError, printable
from lambertloss.trainer.groups import Group
from lambertloss.trainer.output.metrics import Metrics, read_metrics
from lambertloss.trainer.world import World


def _spread(records: list[Metrics], count: int) -> list[Metrics]:
    """At even ranks of reward, from the best to the worst."""
    ranked = sorted(records, key=lambda record: -(record["reward"] or 0))
    count = min(count, len(ranked))
    return [ranked[n * (len(ranked) - 1) // max(count - 1, 1)] for n in range(count)]


def chosen_rollouts(world: World, groups: list[Group], count: int) -> list[Metrics]:
    """Of all ranks' groups."""
    records = [
        {"step": group.step, "row": group.row, "prompt": group.problem, "completion": text}
        | {"reward": reward if group.is_rewarded else None}
        | ({"rewards": parts} if parts else {})
        | (group.notes[number] if group.notes else {})
        for group in groups
        for number, (text, reward, parts) in enumerate(zip(group.texts, group.rewards, group.parts, strict=False))
    ]
    return _spread(world.gather_lists(_spread(records, count)), count)


def _quoted(text: Any, most: int | None = None) -> str:
    """With escapes, so that spaces and line breaks show, and a model's control characters reach no terminal."""
    text = text if most is None or len(text) <= most else f"{text[: most // 2]} ... {text[-most // 2 :]}"
    return printable(json.dumps(text, ensure_ascii=False))


def _said(message: Metrics) -> str:
    calls = (call.get("function", call) if isinstance(call, dict) else call for call in message.get("tool_calls", ()))
    parts = [f"thinks {_quoted(message[key])}" for key in ("thinking", "reasoning_content") if key in message]
    parts += [_quoted(message["content"])] if message["content"] or "tool_calls" not in message else []
    return f"{message['role']}: {' '.join([*parts, *(f'calls {_quoted(call)}' for call in calls)])}"


def _shown(record: Metrics) -> str:
    parts = ", ".join(f"{name} {value:.3g}" for name, value in record.get("rewards", {}).items() if value is not None)
    reward = "" if record["reward"] is None else f"reward {record['reward']:.4g}{f' ({parts})' * bool(parts)}, "
    messages = record.get("messages")
    lines = (
        list(map(_said, messages)) if isinstance(messages, list) else [f"completion: {_quoted(record['completion'])}"]
    )
    lines += [f"{name}: {_quoted(value)}" for name, value in record.get("extras", {}).items()]
    return printable("\n  ".join([f"{reward}step {record['step']}", *lines]))


def _by_prompt(records: list[Metrics]) -> list[str]:
    """Each prompt once, with its completions below it."""
    groups: dict[tuple[str, str], list[Metrics]] = {}
    for record in records:
        groups.setdefault((record["row"], record["prompt"]), []).append(record)
    return [
        f"{printable(row)}, prompt: {_quoted(prompt, 400)}\n" + textwrap.indent("\n".join(map(_shown, some)), "  ")
        for (row, prompt), some in groups.items()
    ]


def best_and_worst(run: Path, count: int, first_step: int) -> str:
    if not (run / "run.json").exists():
        raise UserError(f"{run} is not a run's folder; give the --output-dir of a training run")
    if not (records := [record for record in read_metrics(run / "rollouts.jsonl") if record["step"] >= first_step]):
        raise UserError(f"{run} has no saved completions from step {first_step} on; train with --saved-completions 4")
    sections = []
    for title, sign in (("Best", -1), ("Worst", 1)):
        chosen = sorted(records, key=lambda record: (sign * (record["reward"] or 0), -record["step"]))[:count]
        sections += [f"{title} of {len(records)} saved completions:", *_by_prompt(chosen)]
    return "\n\n".join(sections)


def _identity(record: Metrics) -> Any:
    """Of an evaluation's problem, which has no text if an environment asks the question."""
    return record["problem"] or (record["benchmark"], record["row"])


def before_and_after(run: Path, count: int = 4) -> str:
    """Held-out completions of the first and the last evaluation; "" unless there are two."""
    if len(files := sorted(run.glob("eval/step-*.jsonl"))) < 2:
        return ""
    first, last = ([json.loads(line) for line in file.read_bytes().splitlines()] for file in (files[0], files[-1]))
    earlier = {_identity(record): record for record in reversed(first)}
    pairs = [
        (earlier[_identity(record)], record) for record in last if _identity(record) in earlier and not record["sample"]
    ]
    keys = [key for key in ("reward", "divergence") if first[0].get(key) is not None and last[0].get(key) is not None]
    lines = []
    for before, after in pairs[:count]:
        lines.append(_quoted(after["problem"] or after["prompt"], 100))
        for label, record in (("before", before), ("after", after)):
            figures = "".join(f" {record[key]:5.2f}" for key in keys)
            lines.append(f"  {label:6}{figures}  {_quoted(record['completion'], 200)}")
    for key in keys:
        before, after = (
            statistics.fmean([r[key] for r in records], [r["tokens"] if key == "divergence" else 1 for r in records])
            for records in (first, last)
        )
        lines.append(f"mean held-out {key}: {before:.2f} before, {after:.2f} after")
    return "\n".join(lines)

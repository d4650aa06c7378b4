"""Tables and a plot from the benchmark's JSON."""

import itertools
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.contenders import MEMORY_SAVING, OURS, PEERS

COLUMNS = {
    "forward_seconds": ("forward s", ".3g"),
    "seconds": ("total s", ".3g"),
    "scoring_seconds": ("no_grad s", ".3g"),
    "extra_mib": ("extra MiB", ",.0f"),
    "logprob_error": ("logprob error", ".0e"),
    "dh_error": ("dH error", ".2%"),
    "dw_error": ("dW error", ".2%"),
}
Row = dict[str, Any]


def best_run(row: Row) -> Row:
    best = min(row["runs"], key=lambda run: run.get("seconds", float("inf")))
    scoring = [run["scoring_seconds"] for run in row["runs"] if "scoring_seconds" in run]
    return best | {"scoring_seconds": min(scoring)} if scoring else best


def _cases(results: dict[str, Any], suite: str) -> list[list[Row]]:
    """The suite's rows by shape, each merged with its fastest run."""
    rows = results["suites"].get(suite, {"rows": []})["rows"]
    best = [row | best_run(row) for row in rows]
    return [list(group) for _, group in itertools.groupby(best, lambda row: (row["tokens"], row["hidden_size"]))]


def _label(row: Row) -> str:
    return ("lambertloss " if row["name"] in OURS else "") + row["name"] + (", cast up" if row["upcast"] else "")


def _ratios(rows: list[Row]) -> list[str]:
    timed, lines = [row for row in rows if "seconds" in row], []
    kinds: dict[str, tuple[str, ...]] = {"peer": PEERS, "memory-saving peer": MEMORY_SAVING}
    if all(row["name"] in (*OURS, *MEMORY_SAVING) for row in rows):
        del kinds["peer"]  # the faster ones took no part
    for ours in (row for row in timed if row["name"] in OURS):
        for kind, names in kinds.items():
            if peer := min(
                (row for row in timed if row["name"] in names), key=lambda row: row["seconds"], default=None
            ):
                ratio = peer["seconds"] / ours["seconds"]
                lines.append(f"- {ours['name']}: {ratio:.2f} times the speed of the fastest {kind} ({_label(peer)})")
        for peer in (row for row in timed if row["name"] == "torch.compile" and "scoring_seconds" in row):
            ratio = peer["scoring_seconds"] / ours["scoring_seconds"]
            lines.append(f"- {ours['name']}: {ratio:.2f} times the speed of {_label(peer)} with no gradient")
        for unit in (row for row in timed if row["name"] == "torch.mm"):
            total, forward = (ours[key] / unit["seconds"] for key in ("seconds", "forward_seconds"))
            lines.append(f"- {ours['name']}: {total:.2f} units of {_label(unit)}; forward alone {forward:.2f}")
    return lines


def tables(results: dict[str, Any]) -> str:
    lines = []
    for suite, content in results["suites"].items():
        for rows in _cases(results, suite):
            keys = [key for key in COLUMNS if any(key in row for row in rows)]
            title = "{suite}, {logits}: N={tokens}, H={hidden_size}, V={vocab}, {dtype}".format(**rows[0])
            lines += ["", f"### {title} ({content['machine']['device']})", ""]
            lines += ["| | " + " | ".join(COLUMNS[key][0] for key in keys) + " |", "|---" * (len(keys) + 1) + "|"]
            for row in rows:
                cells = [format(row[key], COLUMNS[key][1]) if key in row else "" for key in keys]
                lines.append(f"| {_label(row)} | {row.get('failed') or ' | '.join(cells)} |")
            lines += ["", *_ratios(rows)]
    return "\n".join(lines)


def plot(results: dict[str, Any], file: Path) -> None:
    """Of the first shape, with everyone at their best dtype."""
    for rows in _cases(results, "peaked")[:1]:
        rows = sorted((row for row in rows if "extra_mib" in row), key=lambda row: -row["seconds"])
        colours = ["#d1495b" if row["name"] in OURS else "#9aa5ad" for row in rows]
        figure = Figure(figsize=(10, 2.8), layout="constrained")
        panels = (("seconds", "forward and backward", "{:.3g} s"), ("extra_mib", "extra memory", "{:,.0f} MiB"))
        for axes, (key, title, unit) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
            bars = axes.barh([_label(row) for row in rows], [row[key] for row in rows], color=colours)
            axes.bar_label(bars, [" " + unit.format(row[key]) for row in rows], fontsize=8)
            axes.set(xlabel=title, xticks=[])
            axes.margins(x=0.2)
        device = results["suites"]["peaked"]["machine"]["device"]
        figure.suptitle("N={tokens}, H={hidden_size}, V={vocab:,}, {dtype}, ".format(**rows[0]) + device)
        figure.savefig(file, dpi=100)

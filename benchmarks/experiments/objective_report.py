"""The comparison of objectives as tables and a plot."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.experiments.claims import interval
from benchmarks.experiments.objective_plan import KNOBS, LONG_LAG, SHORT_LAG, Results, score, starts, tuned
from benchmarks.experiments.objective_runs import Setting

NAMES = {"lambert": "Lambert", "oapl": "OAPL", "grpo": "GRPO"}
LAGS = (SHORT_LAG, LONG_LAG)
DIGITS = {"reward": 2, "distance": 1, "score": 2, "entropy": 2, "distinct_texts": 2, "distinct_token_pairs": 2}


def _values(results: Results, runs: list[Setting], key: str) -> list[float]:
    return [score(results[run]) if key == "score" else results[run][key] for run in runs]


def _cell(values: list[float], key: str, sign: str = "") -> str:
    mean, margin = interval(values)
    return f"{mean:{sign}.{DIGITS[key]}f} ± {margin:.{DIGITS[key]}f}"


def _gap(results: Results, ours: list[Setting], theirs: list[Setting], key: str) -> str:
    """Runs pair up by their seed."""
    pairs = zip(_values(results, ours, key), _values(results, theirs, key), strict=True)
    return _cell([one - other for one, other in pairs], key, sign="+")


def _table(title: str, columns: list[str], rows: dict[str, list[str]]) -> str:
    lines = [[title, *columns], ["---"] * (len(columns) + 1), *([name, *cells] for name, cells in rows.items())]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tables(results: Results) -> list[str]:
    best = {objective: [tuned(objective, lag, results) for lag in LAGS] for objective in KNOBS}
    lags, found = [f"L={lag}" for lag in LAGS], []
    chosen = {NAMES[name]: [f"{runs[0].knob:g} at {runs[0].rate:g}" for runs in both] for name, both in best.items()}
    found.append(_table("knob and learning rate", lags, chosen))
    for key in DIGITS:
        rows = {"start": [_cell(_values(results, starts(), key), key)] * len(LAGS)}
        for name, both in best.items():
            rows[NAMES[name]] = [_cell(_values(results, runs, key), key) for runs in both]
        for name in ("oapl", "grpo"):
            pairs = zip(best["lambert"], best[name], strict=True)
            rows[f"Lambert less {NAMES[name]}"] = [_gap(results, ours, theirs, key) for ours, theirs in pairs]
        found.append(_table(key, lags, rows))
    for key in ("reward", "distance", "score"):
        rows = {}
        for name in KNOBS:
            each = (tuned(name, LONG_LAG, results, factor=factor) for factor in (0.1, 1, 10))
            rows[NAMES[name]] = [_cell(_values(results, runs, key), key) for runs in each]
        found.append(_table(f"{key} at L={LONG_LAG}", ["knob / 10", "tuned", "knob * 10"], rows))
    exact, auto = tuned("lambert", LONG_LAG, results, exact=True), tuned("lambert", LONG_LAG, results)
    gaps = {key: [_gap(results, exact, auto, key)] for key in DIGITS}
    return [*found, _table(f"Lambert at L={LONG_LAG}", ["exact less auto"], gaps)]


def draw(results: Results, file: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    for axes, lag in zip(figure.subplots(1, len(LAGS), sharex=True, sharey=True), LAGS, strict=True):
        for number, name in enumerate(KNOBS):
            best = tuned(name, lag, results)
            others = [run for run in results if (run.objective, run.lag, run.exact) == (name, lag, False)]
            others = [run for run in others if run not in best]
            for runs, fill, label in ((best, "full", "tuned"), (others, "none", "other settings")):
                distances, rewards = _values(results, runs, "distance"), _values(results, runs, "reward")
                style = f"C{number}{'os^'[number]}"
                axes.plot(distances, rewards, style, fillstyle=fill, alpha=0.8, label=f"{NAMES[name]}, {label}")
        axes.axhline(interval(_values(results, starts(), "reward"))[0], color="gray", linestyle=":", label="the start")
        axes.set(title=f"L={lag}", xscale="log", xlabel="distance from the start, in nats", ylabel="held-out reward")
        axes.set_xticks([2, 5, 10, 20, 50, 100], labels=["2", "5", "10", "20", "50", "100"])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.label_outer()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(file, dpi=100)

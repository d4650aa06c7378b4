"""Which runs the comparison of objectives makes. This was fixed before the first of them."""

from collections.abc import Iterator
from typing import Any

from benchmarks.experiments.objective_runs import Setting

Results = dict[Setting, dict[str, Any]]
# From tight to loose. Each list holds the objective's usual value.
KNOBS = {"lambert": (0.25, 0.05, 0.01), "oapl": (0.25, 0.05, 0.01), "grpo": (0.2, 1.0, 5.0)}
FIRST_RATE, OTHER_RATES = 3e-5, (1e-5, 1e-4)
SHORT_LAG, LONG_LAG = 2, 16
TUNING_SEEDS = {SHORT_LAG: 10, LONG_LAG: 11}
SEEDS = (0, 1, 2)
PRICE_OF_A_NAT = 0.01  # in reward, since nonsense can win the reward alone
CONTESTS = [(objective, lag) for lag in (LONG_LAG, SHORT_LAG) for objective in KNOBS]


def score(result: dict[str, Any]) -> float:
    return result["reward"] - PRICE_OF_A_NAT * result["distance"]


def _best(trials: list[Setting], results: Results) -> Setting:
    return max(trials, key=lambda trial: score(results[trial]))


def knob_trials(objective: str, lag: int) -> list[Setting]:
    return [Setting(objective, lag, knob, FIRST_RATE, TUNING_SEEDS[lag]) for knob in KNOBS[objective]]


def rate_trials(objective: str, lag: int, results: Results) -> list[Setting]:
    best = _best(knob_trials(objective, lag), results)
    return [best._replace(rate=rate) for rate in (FIRST_RATE, *OTHER_RATES)]


def tuned(objective: str, lag: int, results: Results, *, factor: float = 1, exact: bool = False) -> list[Setting]:
    """The best setting on each of the seeds, with its knob multiplied by `factor`."""
    best = _best(rate_trials(objective, lag, results), results)
    return [best._replace(seed=seed, knob=round(best.knob * factor, 6), exact=exact) for seed in SEEDS]


def starts() -> list[Setting]:
    return [Setting("lambert", 0, 0.01, FIRST_RATE, seed, steps=0) for seed in SEEDS]


def stages(results: Results) -> Iterator[list[Setting]]:
    """Each needs the results of those before it."""
    yield [trial for objective, lag in CONTESTS for trial in knob_trials(objective, lag)]
    yield [trial for objective, lag in CONTESTS for trial in rate_trials(objective, lag, results)]
    last = [run for objective, lag in CONTESTS for run in tuned(objective, lag, results)]
    last += tuned("lambert", LONG_LAG, results, exact=True)
    for objective in KNOBS:
        for factor in (0.1, 10):
            last += tuned(objective, LONG_LAG, results, factor=factor)
    yield last + starts()

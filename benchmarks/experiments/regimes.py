"""Draws the figure of docs/method.md: `python -m benchmarks.experiments.regimes FILE.png`."""

import sys

import torch
from matplotlib.figure import Figure

from lambertloss import theory


def main(file: str) -> None:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    rewards, beta = torch.linspace(0, 1, 101, dtype=torch.float64), 0.25
    old = (-3 * rewards).softmax(0)
    normalised = rewards - beta * theory.log_z_exp(old, rewards, beta=beta)
    for advantages in (rewards - old @ rewards + beta, normalised, normalised - 0.08 * beta):
        target, tau, regime = theory.target_policy(old, advantages, beta=beta)
        assert target is not None
        left.plot(rewards, target / old, label=f"{regime}, tau = {tau:.2f}")
    left.set(xlabel="reward", ylabel="target / old probability", title="One prompt, three baselines (beta = 0.25)")

    rates = torch.linspace(0.01, 0.99, 50).tolist()
    for estimator in ("lambert", "oapl-decoupled", "oapl"):
        sizes = []
        for probs in ([1 - rate, rate] for rate in rates):
            expected = theory.population_advantage([0, 1], probs, estimator=estimator, group_size=4, beta=0.1)
            sizes.append(theory.log_z_exp(probs, expected, beta=0.1))
        right.plot(rates, sizes, label=estimator)
    right.axhline(0, color="black", linewidth=0.6)
    right.set(xlabel="success rate", ylabel="log Z (above 0: pessimistic)", title="Pass or fail, G = 4, beta = 0.1")
    for axes in (left, right):
        axes.legend(frameon=False)
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])

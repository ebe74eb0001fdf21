"""`python -m benchmarks.false_alarms`: how often a correct stepper is accused."""

import collections
from typing import Any

import numpy as np

import epidrift as ed

SEEDS = 100


def sir_vital(milstein: bool) -> ed.Stepper:
    def step(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
        second = p.sigma**2 * (x.S - x.I) * (dW.W**2 - dt) / 2 if milstein else 0
        new = x.S * x.I * (p.beta * dt + p.sigma * dW.W + second)
        others = [
            p.Lambda - p.mu * x.S,
            -(p.mu + p.gamma + p.epsilon) * x.I,
            p.gamma * x.I - p.mu * x.R,
        ]
        return x + np.array(others) * dt + np.array([-new, new, 0])

    return ed.Stepper(step, name="Milstein" if milstein else "Euler", order=1 if milstein else 0.5)


def peru_milstein(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    new = p.lam * x.S * x.I
    drift = np.array([-new, new - (p.gamma + p.mu) * x.I, p.gamma * x.I, p.mu * x.I])
    return x + drift * dt + 0.05 * x * dW + 0.05**2 * x * (dW**2 - dt) / 2


def demographic_euler(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    S, I, R = np.maximum(x, 0)
    rates = np.array([p.beta * p.c * S * I / (S + I + R), p.gamma * I])
    new, over = rates * dt + np.sqrt(rates) * dW
    return [x.S - new, x.I + new - over, x.R + over]


def gbm_euler(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    return x.X * (1 + p.mu * dt + p.sigma * dW.W)


def main() -> None:
    for name, stepper in [
        ("sir-vital", sir_vital(milstein=False)),
        ("sir-vital", sir_vital(milstein=True)),
        ("sird-peru", ed.Stepper(peru_milstein, order=1)),
        ("sir-demographic", ed.Stepper(demographic_euler)),
        ("gbm", ed.Stepper(gbm_euler)),
    ]:
        model, compared, measured = ed.catalog[name], [], []
        for seed in range(SEEDS):
            compared += list(ed.compare(model, solvers=stepper, seed=seed).table["verdict"])
            measured += list(
                ed.convergence(model, solvers=stepper, paths=64, seed=seed).orders["verdict"]
            )
        print(
            name,
            stepper.name,
            *(dict(collections.Counter(v)) for v in (compared, measured)),
            flush=True,
        )


if __name__ == "__main__":
    main()

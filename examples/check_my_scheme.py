"""Check hand-written schemes, and find the cheapest solver for an error of 0.1%."""

from typing import Any

import numpy as np

import epidrift as ed


def increment(x: Any, p: Any, dt: Any, dW: Any) -> Any:
    S, I, R = x
    infections = S * I * (p.beta * dt + p.sigma * dW.W)
    others = np.array(
        [p.Lambda - p.mu * S, -(p.mu + p.gamma + p.epsilon) * I, p.gamma * I - p.mu * R]
    )
    return others * dt + np.array([-infections, infections, 0])


def euler(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    return x + increment(x, p, dt, dW)


def midpoint(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    """It looks more accurate than Euler. On an Itô model it solves another equation."""
    return x + increment(x + increment(x, p, dt, dW) / 2, p, dt, dW)


if __name__ == "__main__":
    solvers = [ed.Stepper(euler), ed.Stepper(midpoint, order=1), "compiled"]
    result = ed.convergence(ed.catalog["sir-vital"], solvers=solvers, seed=1, error=1e-3)
    print(result)
    result.report("convergence.html")

"""Whether stated Monte Carlo errors are honest, against Kalman's filter over many seeds.

z is the true error over the stated one. An honest error has a root-mean-square z near 1. With eight
filters it has seven degrees of freedom, so about 2% of the z lie beyond 3.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.stats import norm

import epidrift as ed
from epidrift.reports.terminal import table_text

# With steps of 1, Euler's scheme is this autoregression exactly.
MODEL = {
    count: ed.Model(
        lambda t, x, p: {"X": -p.theta * x.X},
        lambda t, x, p: {"W": {"X": p.sigma * np.eye(len(x.X))}},
        initial={"X": np.zeros(count)},
        parameters={"theta": 0.3, "sigma": 1.0},
    )
    for count in (1, 4, 8)
}
OBSERVE = {k: ed.observe.Normal(f"X[{k}]", sd=1) for k in range(8)}


def series(rows: int, count: int, theta: float, seed: int) -> pd.DataFrame:
    generator, x, values = np.random.default_rng(seed), np.zeros(count), []
    for _ in range(rows):
        x = generator.normal((1 - theta) * x)
        values.append(generator.normal(x))
    return pd.DataFrame(values, range(1, rows + 1))


def kalman(data: pd.DataFrame, theta: float, sigma: float = 1.0) -> float:
    mean, variance, means, variances = np.zeros(data.shape[1]), 0.0, [], []
    for row in data.to_numpy():
        mean, variance = (1 - theta) * mean, (1 - theta) ** 2 * variance + sigma**2
        means.append(mean)
        variances.append([variance + 1])
        mean, variance = mean + (row - mean) * variance / (variance + 1), variance / (variance + 1)
    return float(norm.logpdf(data, means, np.sqrt(variances)).sum())


def judged(run: Callable[[int], tuple[Any, Any]], seeds: int) -> dict[str, Any]:
    """`run` gives true errors and stated ones."""
    found, warned = [], []
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found.append(run(seed))
        warned.append(any("may be too small" in str(each.message) for each in caught))
    true, stated = np.array(found).reshape(seeds, 2, -1).swapaxes(0, 1)
    z = np.abs(true / stated)
    return {
        "seeds": seeds,
        "true error": np.sqrt(np.mean(true**2)),
        "stated": np.sqrt(np.mean(stated**2)),
        "rms z": np.sqrt(np.mean(z**2)),
        "warned": sum(warned),
        "z > 3, unwarned": int(((z > 3).any(axis=1) & ~np.array(warned)).sum()),
    }


def likelihood(rows: int, count: int, theta: float, particles: int, seeds: int) -> dict[str, Any]:
    model, observe = MODEL[count].with_parameters(theta=theta), dict([*OBSERVE.items()][:count])

    def run(seed: int) -> tuple[float, float]:
        data = series(rows, count, theta, seed)
        found = ed.log_likelihood(model, data, observe, dt=1, particles=particles, seed=seed)
        return found - kalman(data, theta), found.se

    return {"case": f"{count} × {rows:,} rows", "particles": particles} | judged(run, seeds)


def estimate(rows: int, names: list[str], particles: int, seeds: int) -> dict[str, Any]:
    bounds = {name: {"theta": (0.01, 1.9), "sigma": (0.1, 5)}[name] for name in names}

    def run(seed: int) -> tuple[Any, Any]:
        data = series(rows, 1, 0.3, seed)
        exact = minimize(
            lambda v: -kalman(data, *v), [0.3, 1][: len(names)], bounds=bounds.values()
        )
        options: dict[str, Any] = {"dt": 1, "particles": particles, "starts": 1, "seed": seed}
        table = ed.fit(MODEL[1], data, {0: OBSERVE[0]}, estimate=bounds, **options).table
        return table["estimate"] - exact.x, table["monte_carlo_se"].clip(lower=1e-6)

    case = f"{', '.join(names)} from {rows} rows"
    return {"case": case, "particles": particles} | judged(run, seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    seeds = parser.parse_args().seeds
    cases = [(30, 1, 0.3, 1000), (1000, 1, 0.3, 2000), (1000, 1, 0.3, 1000), (1000, 1, 0.3, 200)]
    cases += [(20, 4, 0, 5000), (20, 4, 0, 1000), (20, 8, 0, 5000)]
    print("The log-likelihood")
    print(table_text(pd.DataFrame([likelihood(*case, seeds) for case in cases])), flush=True)
    fits = [(30, ["theta"], 2000), (30, ["theta", "sigma"], 500), (200, ["theta", "sigma"], 300)]
    print("\nEstimates")
    print(table_text(pd.DataFrame([estimate(*fit, seeds // 2) for fit in fits])))


if __name__ == "__main__":
    main()

"""The catalogue's model for forecasts. Its numbers were chosen on Peru, Italy and Germany.

Its scores on other countries mean something only as long as it is not adjusted to them.

Daily cases grow at the rate γ (Rt − 1), and Rt follows a contact level that wanders. The states:

- `log_daily`: the logarithm of the cases in a day;
- `contact`: the level that sets Rt. It is pulled down while cases are above their usual level;
- `usual`, `lagged`: daily cases, averaged over the last `memory` and `delay` days;
- `fatality`: the log odds that a case dies;
- `noise_cases`, `noise_deaths`, `glitch`: the logarithms of the overdispersion of the reports;
- `cases`, `deaths`: the counters whose increases are observed.
"""

from typing import Any

import numpy as np

from epidrift.models.model import Model


def cases_deaths() -> Model:
    """Cases and deaths, for weekly forecasts with no fitting. It is set for COVID-19."""

    def reproduction(t: Any, x: Any, p: Any) -> Any:
        # It is 1 at contact = 0, and saturates so that upper quantiles do not explode.
        return p.R_max / (1 + (p.R_max - 1) * np.exp(-x.contact))

    def size(series: str) -> Any:
        """The negative binomial size of a report: slow noise, and brief shared glitches."""
        return lambda t, x, p: 0.5 + 1 / (np.exp(x[f"noise_{series}"]) + np.exp(x.glitch))

    def drift(t: Any, x: Any, p: Any) -> Any:
        """Each level reverts to its mean, and the counters add up cases and deaths."""
        daily = np.exp(x.log_daily)
        fill = np.exp(-t / 4)  # The two lags fill quickly at first.
        alarm = (daily - x.usual) / (daily + x.usual)  # Waves turn when far from the usual level.
        imports = 0.2 / (1 + daily / 0.02)  # Weeks of zeros must not sink the level for good.
        return {
            "log_daily": p.gamma * (reproduction(t, x, p) - 1) + imports,
            "contact": p.pull * (p.rest - p.caution * alarm - x.contact),
            "usual": (1 / p.memory + fill) * (daily - x.usual),
            "lagged": (1 / p.delay + fill) * (daily - x.lagged),
            "fatality": p.pull_fatality * (np.log(p.cfr) - x.fatality),
            "noise_cases": p.pull_noise * (np.log(p.noise) - x.noise_cases),
            "noise_deaths": p.pull_noise * (np.log(p.noise) - x.noise_deaths),
            "glitch": (-14 - x.glitch) / 4,  # Above -3, about one week in 40, it swamps the noise.
            "cases": daily,
            "deaths": x.lagged / (1 + np.exp(-x.fatality)),
        }

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        """Each level has its own noise, and changes in testing move two of them."""
        vague = np.exp(-t)  # The first days scatter the start over every size of epidemic.
        # Erratic reports also loosen the levels, or the filter could dismiss the data as noise.
        testing = p.sigma_testing / np.sqrt(size("cases")(t, x, p))
        fatality = np.sqrt(p.sigma_fatality**2 + p.sigma_coding**2 / size("deaths")(t, x, p))
        return {
            "start": {"log_daily": 5 * vague},
            "contact": {"contact": p.sigma_contact},
            "testing": {"log_daily": testing, "fatality": -p.mild * testing},  # Cases, few deaths.
            "fatality": {"fatality": fatality + 2 * vague},
            "noise_cases": {"noise_cases": p.sigma_noise},
            "noise_deaths": {"noise_deaths": p.sigma_noise},
            "glitch": {"glitch": 4},
        }

    return Model(
        drift,
        diffusion,
        initial={"log_daily": np.log(100), "contact": 0, "usual": 100, "lagged": 100}
        | {"fatality": lambda p: np.log(p.cfr), "noise_cases": 0, "noise_deaths": 0}
        | {"glitch": -14, "cases": 0, "deaths": 0},
        parameters={"gamma": 0.125, "R_max": 3, "pull": 0.04, "rest": -0.1, "caution": 0.4}
        | {"memory": 120, "delay": 14, "cfr": 0.01, "pull_fatality": 0.003, "mild": 0.5}
        | {"noise": 0.01, "pull_noise": 0.025, "sigma_noise": 0.5, "sigma_contact": 0.125}
        | {"sigma_testing": 0.4, "sigma_fatality": 0.05, "sigma_coding": 0.2},
        correlation={("noise_cases", "noise_deaths"): 0.7},
        outputs={"Rt": reproduction, "size_cases": size("cases"), "size_deaths": size("deaths")},
        t_end=28,
        name="cases-deaths",
        time_unit="days",
    )

"""Fit an SIR model to the influenza outbreak in an English boarding school in 1978.

The counts are the boys in bed, of 763 (British Medical Journal, 1978, as read by the R package
`outbreaks`). Running this writes boarding_school.html in the current folder.
"""

import pandas as pd

import epidrift as ed

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]

school = ed.Model.from_transitions(
    [
        ("S", "I", lambda t, x, p: p.beta * x.S * x.I / 763),
        ("I", "R", lambda t, x, p: p.gamma * x.I),
    ],
    initial={"S": 762, "I": 1, "R": 0},
    parameters={"beta": 1, "gamma": 1},
    t_end=14,
    name="boarding-school",
    time_unit="days",
)

if __name__ == "__main__":
    fit = ed.fit(
        school,
        pd.DataFrame({"in_bed": IN_BED}, index=range(1, 15)),
        {"in_bed": ed.observe.NegativeBinomial("I", size=20)},
        estimate={"beta": (0.5, 5), "gamma": (0.1, 2)},
        seed=1,
    )
    print(fit)
    fit.report("boarding_school.html")

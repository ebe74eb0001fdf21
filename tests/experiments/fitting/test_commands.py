import json
import subprocess
import sys

import pandas as pd
import pytest

import epidrift as ed
from epidrift.cli import main

MODEL = """
import epidrift as ed
model = ed.Model(lambda t, x, p: [p.rate, p.rate], initial={"A": 0, "B": 0}, parameters={"rate": 1})
"""
FIT = "fit line.py cases.csv --particles 200 --starts 1 --dt 1 --where region=north "
INCREASES = "--observe total=poisson:A+B,increase,fraction=0.5 --difference total "
RATE = "--estimate rate=1,100 "


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Totals that rise by 10 a day until 5 March, and then by 30."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "line.py").write_text(MODEL)
    totals = [100, 110, 120, 130, 140, 170, 200, 230]
    rows = [
        f"2020-03-0{day},{region},{total},{2 * day},{day}"
        for day, total in enumerate(totals, 1)
        for region in ("north", "south")
    ]
    (tmp_path / "cases.csv").write_text("\n".join(["Date,Region,Total,Recovered,Deaths", *rows]))

    def run(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return run


def test_rates(command):
    status, out, _ = command(
        "rates cases.csv --population 1e4 --columns confirmed=Total --add-up "
        "--start 2020-03-02 --end 2020-03-03 --json --out rates.csv"
    )
    assert status == 0
    assert json.loads(out)["mortality"] == pytest.approx((1 / 104 + 1 / 111) / 2)
    assert list(pd.read_csv("rates.csv")["I"]) == [208, 222]


def test_fit_with_a_change_and_a_scored_forecast(command, tmp_path):
    extras = (
        "--changes-at rate=2020-03-05 --hold-out 1 --forecast 3 --out next.csv --report fit.html"
    )
    status, out, _ = command(f"{FIT}{INCREASES}{RATE}{extras} --json --seed 1")
    found = json.loads(out)
    assert status == 0
    assert found["estimates"]["rate"] == pytest.approx([10, 30], rel=1e-3)
    assert found["forecast"]["scores"][0]["coverage_95"] == 1
    assert list(pd.read_csv("next.csv")["date"]) == ["2020-03-08", "2020-03-09", "2020-03-10"]
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert "<h2>Scores on the held-out data" in page
    assert "epidrift fit line.py" in page


def test_fit_in_a_window_prints_its_estimate(command):
    window = "--start 2020-03-06 --end 2020-03-07 --origin 2020-03-05 --daily --out rate.csv"
    status, out, _ = command(FIT + INCREASES + RATE + window)
    assert status == 0
    assert "Date of t = 0: 2020-03-05" in out
    assert pd.read_csv("rate.csv")["estimate"][0] == pytest.approx(30, rel=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (FIT + RATE, "required: --observe"),
        (FIT + RATE + "--observe total=poison:A", "Did you mean 'poisson'"),
        (FIT + RATE + "--observe total=normal:A", "Give sd=, or cv="),
        (FIT + RATE + "--observe total=poisson:A,sd=1", "a setting is missing or unknown"),
        (FIT + RATE + "--observe total=normal:A+C,sd=1", "Unknown state 'C'"),
        (FIT + RATE + INCREASES + "--difference deaths", "--difference, 'deaths'"),
        (FIT + RATE + INCREASES + "--forecast 0", "--forecast must be greater than zero"),
        ("rates cases.csv --population 1e4", "'confirmed'"),
    ],
)
def test_bad_input_exits_with_2(command, line, message):
    status, _, err = command(line)
    assert status == 2
    assert message in err


def test_help_loads_nothing_heavy():
    script = (
        "import sys; from epidrift.cli import build_parser\n"
        "[build_parser(name).format_help() for name in ('fit', 'rates')]\n"
        "print(sorted({'numpy', 'pandas', 'sympy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


TOTALS = "date,total\n" + "".join(
    f"2014-06-0{row}\n" for row in ("1,10", "2,", "3,30", "5,50", "6,60", "9,100")
)
BLANKS = "fit line.py totals.csv --starts 1 --dt 1 --difference total --json " + RATE


@pytest.mark.parametrize(
    "options", ["increase --daily", "increase --origin 2014-05-01", "over=last-report"]
)
def test_differences_across_blanks_lose_no_count(command, tmp_path, options):
    (tmp_path / "totals.csv").write_text(TOTALS)
    found = json.loads(command(f"{BLANKS} --observe total=poisson:A,{options}")[1])
    (used,) = found["observations"]
    assert (used["observations"], used["sum"], found["notes"]) == (4, 90, [])
    assert found["estimates"]["rate"] == pytest.approx(90 / 8, rel=1e-3)


def test_differences_that_the_observation_cannot_take_are_named(command, tmp_path):
    (tmp_path / "totals.csv").write_text(TOTALS)
    assert "are from 1 to 3 apart" in command(f"{BLANKS} --observe total=poisson:A,over=7")[2]
    assert (
        "1 changes in 'total' span blank rows" in command(f"{BLANKS} --observe total=poisson:A")[2]
    )


def test_a_binomial_observation_reads_its_column_of_trials(command):
    line = FIT + "--observe deaths=binomial:q,trials=total --estimate q=0,1 --json"
    assert json.loads(command(line)[1])["estimates"]["q"] == pytest.approx(36 / 1200, rel=1e-3)


TIMED = "fit line.py times.csv --particles 200 --starts 1 --dt 1 --json --seed 1 " + RATE


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("day,N\n1,10\n2,10\n3,90\n", "--observe n=poisson:A,increase --end 2"),
        ("t,n\n0,5\n0.5,10\n2,25\n", "--observe n=poisson:A,increase --difference N"),
        ("day,n\n1,10\n3,10\n", "--observe n=poisson:A,increase --daily"),
        (
            "week,n\n0,70\n1,70\n2,7\n",
            "--observe n=poisson:A,over=7 --time-factor 7 --shift 7 --end 1",
        ),
        (
            "id,day\n" + "".join(f"{k},{1 + k % 2}\n" for k in range(20)),
            "--observe n=poisson:A,over=1 --count day",
        ),
        (
            "d,x\n17/03/2020,99\n18/03/2020,10\n",
            "--observe n=poisson:A,over=1 --columns N=X --start 18/03/2020 --origin 16.03.2020",
        ),
    ],
    ids=["days", "totals", "daily", "weeks", "line list", "typed dates"],
)
def test_fit_takes_model_time_line_lists_and_typed_dates(command, tmp_path, rows, options):
    """Ten cases a day, whose Poisson estimate is the count over the time."""
    (tmp_path / "times.csv").write_text(rows)
    status, out, err = command(TIMED + options)
    assert status == 0, err
    assert json.loads(out)["estimates"]["rate"] == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "options", "advice", "rate"),
    [
        ("week,n\n1,70\n2,70\n", "n=poisson:A,increase", "--time-factor 7", 10),
        # The week's 70 cases are all that there have been by its last day, 7 days on.
        ("week,n\n2020-W10,70\n", "n=poisson:A,increase --origin 2020-03-01", "--shift 6", 10),
    ],
)
def test_advice_on_the_clock(command, tmp_path, rows, options, advice, rate):
    (tmp_path / "times.csv").write_text(rows)
    (tmp_path / "line.py").write_text(MODEL.replace("initial=", "time_unit='days', initial="))
    assert f"pass {advice}." in command(f"{TIMED} --observe {options}")[2]
    _, out, err = command(f"{TIMED} --observe {options} {advice}")
    assert advice.split()[0] not in err
    assert json.loads(out)["estimates"]["rate"] == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("week,n\n1,70\n", "--daily", "--daily needs dates or whole days"),
        (
            "day,at,n\n1,A,7\n1,B,9\n",
            "",
            "Select one with --where at=A, or add them up with --add-up.",
        ),
    ],
)
def test_a_files_refusal_names_options(command, tmp_path, rows, options, message):
    (tmp_path / "times.csv").write_text(rows)
    status, _, err = command(f"{TIMED} --observe n=poisson:A {options}")
    assert status == 2
    assert message in err


def test_advice_on_running_totals(command, tmp_path):
    (tmp_path / "times.csv").write_text("day,n\n" + "".join(f"{k},{10 * k}\n" for k in range(1, 9)))
    line = TIMED.replace("--json ", "") + "--observe n=poisson:A,increase"
    assert "pass --difference 'n', with increase" in " ".join(command(line)[1].split())
    found = json.loads(command(f"{line} --difference n --json")[1])
    assert found["estimates"]["rate"] == pytest.approx(10, rel=1e-3)


def test_calendar_years_for_a_model_that_starts_at_zero(command, tmp_path):
    (tmp_path / "times.csv").write_text("time,n\n1944.5,9000\n")
    assert "give the model a t_start" in command(TIMED + "--observe n=poisson:A")[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--start 01/02/2020", "Write it as 2020-01-02 or as 2020-02-01"),
        ("--start 31/02/2020", "not a day of the calendar"),
        ("--start 20-03-02", "year first or last"),
        ("--start 2021-01-01", "No row of the file"),
        ("--start soon", "--start soon cannot be read"),
        ("--estimate rate=0,5,2", "more than two bounds"),
        ("--observe total=poisson:A,fraction=0,5", "decimal point"),
        ("--time-factor 7", "has dates"),
        ("--origin 2020-03-01 --observe deaths=poisson:A,over=1", "Pass --origin 2020-02-29"),
    ],
)
def test_typed_faults_are_named(command, options, message):
    status, _, err = command(FIT + INCREASES + RATE + options)
    assert status == 2
    assert message in err


def test_a_fraction_is_a_column_of_the_file_unless_it_is_estimated(command):
    observe = "--observe recovered=normal:A,sd=0.1,fraction={} --origin 2020-02-29 --json "
    _, out, _ = command(f"{FIT}{observe.format('share')} --estimate share=0.1,9")
    assert json.loads(out)["estimates"]["share"] == pytest.approx(2, rel=1e-4)
    # Deaths count the days, so this is the regression of 2t on t².
    _, out, _ = command(f"{FIT}{observe.format('deaths')} --estimate rate=0.1,9")
    assert json.loads(out)["estimates"]["rate"] == pytest.approx(2 * 1296 / 8772, rel=1e-4)


def test_a_weekly_forecast_with_nothing_to_estimate_is_one_command(command, tmp_path):
    totals = pd.Series(range(0, 360, 10), pd.date_range("2020-03-01", periods=36), name="total")
    totals["2020-03-21"] = 100  # a correction
    totals.rename_axis("date").to_csv("daily.csv")
    line = "fit line.py daily.csv --set rate=10 --observe total=poisson:A,over=7 --weekly Saturday "
    status, out, err = command(line + "--difference total --drop-negative --forecast 7 --json")
    found = json.loads(out)
    assert status == 0 and "its change is left out, on 1 date: 2020-03-21" in err
    assert found["observations"][0]["sum"] == 70 + 170 + 70
    assert found["forecast"]["table"][0]["date"] == "2020-04-11"
    assert found["forecast"]["table"][0]["median"] == pytest.approx(70, abs=1)
    assert "--weekly needs running totals" in command(line)[2]


def test_sample_writes_its_draws_or_the_whole_posterior(command):
    line = f"sample line.py cases.csv --where region=north {INCREASES} --draws 900 --seed 1 "
    for name in ("draws.csv", "posterior.nc"):
        assert command(f"{line} --prior rate=gamma:20,scale=0.5 --out {name}")[0] == 0
    row = ed.load("posterior.nc").table.iloc[0]
    assert row["mean"] == pytest.approx((20 + 130) / (2 + 7), abs=4 * row["monte_carlo_se"])
    assert pd.read_csv("draws.csv")["rate"].mean() == pytest.approx(row["mean"])
    for prior in ("gama:2", "gamma", "poisson:2", "gamma:two"):
        assert "not a continuous distribution" in command(f"{line} --prior rate={prior}")[2]


def test_backtest(command):
    line = (
        f"backtest line.py cases.csv --where region=north {INCREASES} {RATE} --seed 1 --out b.csv"
    )
    assert command(f"{line} --dates 2020-03-04,2020-03-05 --horizon 1 --paths 2000")[0] == 0
    table = pd.read_csv("b.csv")
    assert table["observed"].tolist() == [10, 30]
    assert table["median"].tolist() == pytest.approx([10, 10], abs=1)

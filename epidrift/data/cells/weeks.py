"""Numbered weeks, in the two calendars that agencies use.

An ISO 8601 week begins on Monday, and an MMWR week (the CDC's) on Sunday. In both, a week belongs
to the year that has most of its days, so the two differ in which years have a week 53.
"""

from collections.abc import Iterable
from datetime import date, timedelta

from epiweeks import Week, Year

from epidrift.data.cells.vocabulary import week_system
from epidrift.errors import EpidriftError
from epidrift.notes import Note, note
from epidrift.spelling import argument

_NAME_IN_EPIWEEKS = {"iso": "iso", "mmwr": "cdc"}
_DESCRIPTIONS = {
    "iso": "ISO weeks, each dated by its Monday",
    "mmwr": "MMWR weeks, each dated by its Sunday",
}


@note
def weeks_proven_by_week_53(system: str, year: int) -> str:
    return f"{year} has a week 53, so the weeks were read as {_DESCRIPTIONS[system]}."


@note
def weeks_named_by_header(system: str) -> str:
    other = argument("weeks", "iso" if system == "mmwr" else "mmwr")
    return f"By their header, the weeks were read as {_DESCRIPTIONS[system]}; if not, pass {other}."


@note
def weeks_assumed_iso() -> tuple[str, str]:
    return (
        f"The weeks were assumed to be {_DESCRIPTIONS['iso']}.",
        "For MMWR weeks, which the CDC and most of the Americas use, pass "
        f"{argument('weeks', 'mmwr')}.",
    )


def day_of_week(year: int, week: int, day: int, system: str) -> date:
    """The date of day 1 to 7 of a week. It raises `ValueError` if the calendar has no such day."""
    if not 1 <= day <= 7:
        raise ValueError(day)
    return Week(year, week, _NAME_IN_EPIWEEKS[system]).startdate() + timedelta(day - 1)


def first_day_of_week(day: date, system: str) -> date:
    return Week.fromdate(day, _NAME_IN_EPIWEEKS[system]).startdate()


def find_system(
    long_years: Iterable[int], header: str, given: str | None, notes: list[Note]
) -> str:
    """The calendar of a file's weeks, "iso" or "mmwr".

    `long_years`, which have a week 53 in the file, may prove it. Failing that it is the one given,
    or else the one that the header names, or else ISO.
    """
    # A year proves the calendar in which alone it has 53 weeks.
    proofs = {
        "iso" if iso > mmwr else "mmwr": year
        for year in sorted(long_years)
        if (iso := Year(year, "iso").totalweeks()) != (mmwr := Year(year, "cdc").totalweeks())
    }
    if len(proofs) > 1:
        raise EpidriftError(
            f"{proofs['iso']} has a week 53 only in ISO weeks, and {proofs['mmwr']} only in MMWR "
            "weeks. Number the weeks alike."
        )
    if proofs:
        system, year = proofs.popitem()
        if given is None:
            notes.append(weeks_proven_by_week_53(system, year))
        elif given != system:
            raise EpidriftError(
                f"{year} has no week 53 in {given.upper()} weeks. Pass "
                f"{argument('weeks', system)}, or correct that row."
            )
        return system
    if given is not None:
        return given
    named = week_system(header)
    notes.append(weeks_named_by_header(named) if named else weeks_assumed_iso())
    return named or "iso"

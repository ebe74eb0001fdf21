"""Numbered weeks, in the two calendars that agencies use."""

from collections.abc import Iterable
from datetime import date, timedelta

from epiweeks import Week, Year

from epidrift.data.cells.vocabulary import week_system
from epidrift.errors import EpidriftError

# Our name for each calendar, and its name in epiweeks.
SYSTEMS = {"iso": "iso", "mmwr": "cdc"}
_SPOKEN = {
    "iso": "ISO weeks, each dated by its Monday",
    "mmwr": "MMWR weeks, each dated by its Sunday",
}


def day_of_week(year: int, week: int, day: int, system: str) -> date:
    """The first day is 1. A `ValueError` says that the calendar has no such week or day."""
    if not 1 <= day <= 7:
        raise ValueError(day)
    return Week(year, week, SYSTEMS[system]).startdate() + timedelta(day - 1)


def first_day_of_week(day: date, system: str) -> date:
    return Week.fromdate(day, SYSTEMS[system]).startdate()


def find_system(long_years: Iterable[int], header: str, given: str | None, notes: list[str]) -> str:
    """The calendar, from the years that have a week 53 in the file, or else from its header."""
    fitting = {
        year: [name for name, theirs in SYSTEMS.items() if Year(year, theirs).totalweeks() == 53]
        for year in sorted(long_years)
    }
    proofs = {names[0]: year for year, names in fitting.items() if len(names) == 1}
    if len(proofs) > 1:
        raise EpidriftError(
            f"{proofs['iso']} has a week 53 only in ISO weeks, and {proofs['mmwr']} only in MMWR "
            "weeks. Number the weeks alike."
        )
    for system, year in proofs.items():
        if given not in (None, system):
            raise EpidriftError(
                f"{year} has no week 53 in {given.upper()} weeks. Pass weeks={system!r}, or "
                "correct that row."
            )
        if given is None:
            notes.append(f"{year} has a week 53, so the weeks were read as {_SPOKEN[system]}.")
        return system
    if given is not None:
        return given
    if named := week_system(header):
        notes.append(f"By their header, the weeks were read as {_SPOKEN[named]}.")
        return named
    notes.append(
        f"The weeks were assumed to be {_SPOKEN['iso']}. For MMWR weeks, which the CDC and most "
        "of the Americas use, pass weeks='mmwr'."
    )
    return "iso"

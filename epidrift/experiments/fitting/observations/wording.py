"""Phrases about observations and data, which differ between Python and the command line."""

from epidrift.spelling import either


def over_last_report() -> str:
    return either("over='last report'", "over=last-report")


def increase_true() -> str:
    return either("increase=True", "increase")


def normal() -> str:
    return either("Normal", "normal")


def make_blank(value: str = "it") -> str:
    return either(f"make {value} NaN", f"leave {value} blank")


def observation_for(column: object) -> str:
    return either(f"observe[{column!r}]", f"--observe for {column!r}")

"""What a header says that its column holds, in the languages that files come in."""

import math
import re

from epidrift.data.cells.names import words


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_DATES = _set("data date datum day dia fecha giorno jour дата 日期")
_WEEKS = _set("kw semaine semana settimana week woche yearweek")
_UNITS = {
    "week": _WEEKS | _set("epiwk ew kalenderwoche se sem weekno weeknum weeks wk yrwk yyyyww"),
    "month": _set("maand mes mese mois monat month months yyyymm"),
    "year": _set("anio annee anno ano jaar jahr year years yr"),
    "day": _set("dag day days dia dias doy giorno jour jours tag"),
    "t": _set("hour hours t tempo temps tiempo time times zeit"),
}
# These may be run together with a unit, as in epiweek and Meldejahr.
_CALENDARS = ("epi", "iso", "mmwr", "cdc", "year", "melde")
_COUNTS = _set(
    "aantal admissions anzahl cantidad cas case cases casi casos confirmados confirmed count "
    "counts dead death deaths deceased deceduti deces doses events faelle fall falle fallecidos "
    "freq hospitalisations hospitalizations inc incidence infected infections muertes n nb new "
    "notifications num number obitos patients positive positives recovered tests total totale "
    "value values visits"
)
_IDS = _set("caseid id identifier objectid patientid serial uuid")
_ID_HEADERS = _set("# case caso index no nr patient person record row")
_AGES = _set("age alter edad eta idade leeftijd")
_CODES = _set("cod code codice codigo fips lat latitude lon longitude zip")
_REGIONS = _set(
    "area bundesland city country county departamento district estado location municipio pais "
    "pays province provincia region regione state"
)
_TOTALS = _set(
    "all both gesamt insgesamt overall subtotal sum summe todos totaal total totale totals world"
)
_NATIONS = _set("global nacional national nationwide nazionale statewide")
_PERIODS = _set("biweek fortnight period periodo quartal quarter semester trimestre")
_MEASURES = _set("fatalities indicador indicator measure metric signal target variable")
_BAND = re.compile(r"[^\W\d]*\s?(\d{1,3})\s?(?:(?:[-_–]|to)\s?[^\W\d]?(\d{1,3})|\+)\s?[^\W\d]*")


def names_a_date(header: str) -> bool:
    return bool(words(header) & (_DATES | _WEEKS))


def time_unit(header: str) -> str | None:
    """The unit that a header names, or "t" for a time in none. A count per day is no time."""
    found = words(header) if len(header) < 40 else frozenset()
    if found & (_COUNTS - {"number", "num"} | _AGES | {"per", "rate", "max", "previous"}):
        return None
    found |= {word.removeprefix(prefix) for word in found for prefix in _CALENDARS}
    found = found - {"se", "sem", "t"} or found  # These count only alone, and not as in rt_se.
    if {"of", "year"} < found:  # as in day of year
        found -= {"year"}
    return next((unit for unit, names in _UNITS.items() if found & names), None)


def names_weeks(header: str) -> bool:
    return bool(words(header) & _WEEKS) or time_unit(header) == "week"


def week_system(header: str) -> str | None:
    starts = {"mmwr": "mmwr", "cdc": "mmwr", "iso": "iso"}
    found = (
        starts[key] for word in sorted(words(header)) for key in starts if word.startswith(key)
    )
    return next(found, None)


def names_a_season(header: str) -> bool:
    return bool(words(header) & {"season", "saison", "temporada", "stagione", "seizoen"})


def names_an_id(header: str) -> bool:
    found = words(header)
    of_one = found & _ID_HEADERS and found <= _ID_HEADERS | {"number", "num"}
    return bool(found & _IDS or of_one)


def names_a_persons_id(header: str) -> bool:
    """Not that of a household or a town."""
    return names_an_id(header) and words(header) <= _IDS | _ID_HEADERS | {"number", "num", "unique"}


def names_an_age(header: str) -> bool:
    """Not a count by age, such as AGE 0-4."""
    found = words(header)
    return bool(found & _AGES and not found & _COUNTS and not any(map(str.isdigit, header)))


def names_a_code(header: str) -> bool:
    found = words(header)
    return bool(found & (_CODES | _IDS) or found == {"long"}) and not names_counts(header)


def names_counts(header: str) -> bool:
    return bool(words(header) & _COUNTS) and not words(header) & (_IDS | _CODES | {"per", "rate"})


def names_a_region(header: str) -> bool:
    return bool(words(header) & _REGIONS)


def names_a_total(label: str) -> bool:
    return bool(words(label) & _TOTALS) or words(label) <= _NATIONS


def names_a_measure(header: str) -> bool:
    return bool(words(header) & _MEASURES)


def names_a_part_of_a_year(header: str) -> bool:
    return bool(words(header) & _PERIODS)


def age_band(label: str) -> tuple[float, float] | None:
    """The ends of 0-4, 00_59, A15-A34 or 60+."""
    match = _BAND.fullmatch(label)
    return (int(match[1]), int(match[2]) if match[2] else math.inf) if match else None


def names_a_weeks_start(header: str) -> bool:
    """As "Week commencing", "week_start" and "w/c" do."""
    return bool(re.search(r"commenc|begin|start|\bw/?[cb]\b|week.of\b", header, re.IGNORECASE))

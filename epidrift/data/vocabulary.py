"""What a header says that its column holds, in the languages that files come in."""

import math
import re

from epidrift.data.names import words

_DATES = {"date", "day", "fecha", "dia", "data", "datum", "jour", "giorno", "дата", "日期"}
_WEEKS = {"week", "yearweek", "semana", "semaine", "settimana", "woche", "kw"}
_UNITS = {
    "week": _WEEKS
    | {
        "weeks",
        "wk",
        "se",
        "sem",
        "ew",
        "epiwk",
        "yrwk",
        "yyyyww",
        "weeknum",
        "weekno",
        "kalenderwoche",
    },
    "month": {"month", "months", "mes", "mois", "mese", "monat", "maand", "yyyymm"},
    "year": {"year", "years", "yr", "ano", "anio", "annee", "anno", "jahr", "jaar"},
    "day": {"day", "days", "dia", "dias", "jour", "jours", "giorno", "tag", "dag", "doy"},
    "t": {"t", "time", "times", "tiempo", "tempo", "temps", "zeit", "hour", "hours"},
}
_CALENDARS = ("epi", "iso", "mmwr", "cdc", "year", "melde")
_COUNTS = {
    *("n", "count", "counts", "value", "values", "total", "totale", "incidence", "inc", "freq"),
    *("cases", "case", "casos", "casi", "cas", "falle", "faelle", "fall", "anzahl", "aantal"),
    *(
        "deaths",
        "death",
        "dead",
        "deceased",
        "muertes",
        "obitos",
        "fallecidos",
        "deces",
        "deceduti",
    ),
    *("confirmed", "confirmados", "infected", "infections", "positive", "positives", "tests"),
    *("recovered", "admissions", "hospitalizations", "hospitalisations", "patients", "new"),
    *("number", "num", "nb", "cantidad", "notifications", "visits", "doses", "events"),
}
_IDS = {"id", "uuid", "identifier", "caseid", "patientid", "objectid", "serial"}
_ID_HEADERS = {"case", "patient", "caso", "no", "nr", "#", "index", "row", "record", "person"}
_AGES = {"age", "edad", "idade", "eta", "alter", "leeftijd"}
_CODES = {
    "code",
    "codice",
    "codigo",
    "cod",
    "fips",
    "zip",
    "lat",
    "latitude",
    "lon",
    "longitude",
}
_REGIONS = {
    *("country", "state", "province", "region", "county", "district", "city", "location", "area"),
    *("pais", "provincia", "departamento", "estado", "municipio", "regione", "bundesland", "pays"),
}
_TOTALS = {
    *("total", "totals", "totale", "totaal", "gesamt", "insgesamt", "summe", "sum", "subtotal"),
    *("all", "both", "overall", "world", "todos"),
}
_NATIONS = {"national", "nacional", "nazionale", "nationwide", "statewide", "global"}
_PERIODS = {
    "biweek",
    "fortnight",
    "quarter",
    "period",
    "periodo",
    "trimestre",
    "quartal",
    "semester",
}
_BAND = re.compile(r"[^\W\d]*\s?(\d{1,3})\s?(?:(?:[-_–]|to)\s?[^\W\d]?(\d{1,3})|\+)\s?[^\W\d]*")
_MEASURES = {
    "variable",
    "indicator",
    "indicador",
    "measure",
    "metric",
    "target",
    "signal",
    "fatalities",
}


def names_a_date(header: str) -> bool:
    return bool(words(header) & (_DATES | _WEEKS))


def time_unit(header: str) -> str | None:
    """ "week", "month", "year", "day" or "t", for a header that names a time and no quantity."""
    found = words(header) if len(header) < 40 and header[:1].isprintable() else set()
    if found & (_COUNTS - {"number", "num"} | _AGES | {"per", "rate", "max", "previous"}):
        return None
    found |= {word.removeprefix(prefix) for word in found for prefix in _CALENDARS}
    if found & {"se", "sem", "t"} and len(found - {"se", "sem", "t"}) > 0:
        found -= {"se", "sem", "t"}  # as in rt_se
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

"""What a header says that its column holds, in the languages that files come in.

Each set holds words as `names.words` gives them: in lower case and without accents.
"""

import functools
import math
import re
from collections.abc import Callable

from epidrift.data.cells.names import tidy, words


def _word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _has_any(vocabulary: frozenset[str]) -> Callable[[str], bool]:
    """The test of whether a header has one of these words."""
    return lambda header: not vocabulary.isdisjoint(words(header))


_WEEKS = _word_set("kw semaine semana settimana week woche yearweek")
_UNITS = {
    "week": _WEEKS | _word_set("epiwk ew kalenderwoche se sem weeks wk woy yrwk yyyyww"),
    "month": _word_set("maand mes mese mois monat month months yyyymm"),
    "year": _word_set("anio annee anno ano jaar jahr year years yr"),
    "day": _word_set("dag day days dia dias doy giorno jour jours tag"),
    "t": _word_set("hour hours t tempo temps tiempo time times zeit"),
}
# These may be run together with a unit, as in epiweek, Meldejahr and weekofyear.
_AFFIXES = re.compile(r"^(?:epi|iso|mmwr|cdc|year|melde)(?=.)|(?<=...)(?:ofyear|no|nr|num|number)$")
_COUNTS = _word_set(
    "aantal admissions anzahl cantidad cas case cases casi casos confirmados confirmed count "
    "counts dead death deaths deceased deceduti deces doses events faelle fall falle fallecidos "
    "freq hospitalisations hospitalizations inc incidence infected infections muertes n nb new "
    "notifications num number obitos patients positive positives recovered tests total totale "
    "value values visits"
)
_IDS = _word_set("caseid id identifier objectid patientid serial uuid")
# These name an identifier only alone or with "number", as in "Case No.".
_WEAK_IDS = _word_set("# case caso index no nr patient person record row")
_AGES = _word_set("age alter edad eta idade leeftijd")
_CODES = _word_set("cod code codice codigo fips lat latitude lon longitude zip")
_TOTALS = _word_set(
    "all both gesamt insgesamt overall subtotal sum summe todos totaal total totale totals world"
)
_MOST_KINDS = 4
_NUMBER = _word_set("num number")
# With one of these a unit is not the row's time, as in "cases per day" or "age in years".
_NOT_TIMES = (_COUNTS - _NUMBER) | _AGES | _word_set("max per previous rate")

names_a_date = _has_any(_WEEKS | _word_set("data date datum day dia fecha giorno jour дата 日期"))
names_a_season = _has_any(_word_set("saison season seizoen stagione temporada"))
names_a_part_of_a_year = _has_any(
    _word_set("biweek fortnight period periodo quartal quarter semester trimestre")
)
"""Whether it names a period that gives no date."""
names_incidence = _has_any(_word_set("daily neue new nouveaux novos nuevos nuovi weekly"))
"""Whether it names new cases, and so no running total."""
names_a_region = _has_any(
    _word_set(
        "area bundesland city country county departamento district estado location municipio pais "
        "pays province provincia region regione state"
    )
)
names_a_measure = _has_any(
    _word_set("fatalities indicador indicator measure metric signal target variable")
)
"""Whether its column says what each row counts, such as cases in one and deaths in the next."""


@functools.lru_cache(maxsize=4096)
def time_unit(header: str) -> str | None:
    """The unit of time that a header names: week, month, year, day, or "t" for any other."""
    # A text of 40 letters is a title, whatever unit it mentions.
    if len(header) >= 40 or words(header) & _NOT_TIMES:
        return None
    found = {each for word in words(header) for each in (word, _AFFIXES.sub("", word))}
    # These name a unit only alone: rt_se is a standard error.
    found = found - {"se", "sem", "t"} or found
    if {"of", "year"} < found:  # as in day of year
        found -= {"year"}
    return next((unit for unit, names in _UNITS.items() if found & names), None)


def names_a_time(header: str) -> bool:
    """Whether it names a date or a unit of time."""
    return names_a_date(header) or time_unit(header) is not None


def names_weeks(header: str) -> bool:
    return bool(words(header) & _WEEKS) or time_unit(header) == "week"


def names_a_weeks_start(header: str) -> bool:
    """Whether it dates a week by its first day, as "Week commencing" and "w/c" do."""
    return bool(re.search(r"commenc|begin|start|\bw/?[cb]\b|week.of\b", header, re.IGNORECASE))


def week_system(header: str) -> str | None:
    """The calendar of weeks that a header names, "iso" or "mmwr", if any.

    In English, Spanish and Portuguese an epidemiological week is the latter.
    """
    patterns = {
        "iso": r"\biso",
        "mmwr": r"\b(cdc|mmwr|epi\w* ?w|sem\w* ?epi(?!demiologique)|(se|ew)\b)",
    }
    text = tidy(re.sub("(?<=[a-z])(?=[A-Z])", " ", header)).replace("_", " ")
    return next((name for name, pattern in patterns.items() if re.search(pattern, text)), None)


def names_an_id(header: str) -> bool:
    found = words(header)
    return bool(found & _IDS or (found & _WEAK_IDS and found <= _WEAK_IDS | _NUMBER))


def names_a_persons_id(header: str) -> bool:
    """Whether it names an identifier and nothing else, such as a household or a town."""
    return names_an_id(header) and words(header) <= _IDS | _WEAK_IDS | _NUMBER | {"unique"}


def names_an_age(header: str) -> bool:
    """Whether it names people's ages. "AGE 0-4" does not: that is a count."""
    found = words(header)
    return bool(found & _AGES and not found & _COUNTS and not any(map(str.isdigit, header)))


def names_a_code(header: str) -> bool:
    """Whether it names numbers that label a row, such as postcodes or coordinates."""
    found = words(header)
    return bool(found & (_CODES | _IDS) or found == {"long"}) and not names_counts(header)


def names_counts(header: str) -> bool:
    return bool(words(header) & _COUNTS) and not words(header) & (_IDS | _CODES | {"per", "rate"})


def names_a_total(label: str) -> bool:
    """Whether it has a word for a total, or says no more than "national"."""
    national = _word_set("global nacional national nationwide nazionale statewide")
    return bool(words(label) & _TOTALS) or words(label) <= national


def age_band(label: str) -> tuple[float, float] | None:
    """The lowest and highest age of a label such as 0-4, 00_59, A15-A34 or 60+."""
    match = re.fullmatch(
        r"[^\W\d]*\s?(\d{1,3})\s?(?:(?:[-_–]|to)\s?[^\W\d]?(\d{1,3})|\+)\s?[^\W\d]*", label
    )
    return (int(match[1]), int(match[2]) if match[2] else math.inf) if match else None


def are_kinds(labels: list[str]) -> bool:
    """Whether a column's labels are a yes and a no, or one of them names a running total."""
    flags = _word_set("0 1 f false n no t true y yes")
    running = re.compile(r"[ck]umul|\bcum\b|\bytd\b|to.date", re.IGNORECASE)
    return len(labels) <= _MOST_KINDS and (
        set(map(str.lower, labels)) <= flags or any(map(running.search, labels))
    )

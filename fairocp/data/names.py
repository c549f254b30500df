"""What a column's name says about it. A name is only ever evidence, beside the cells."""

import re

from fairocp.data.cells import unaccented, vocabulary

_UNITS = {
    word: unit
    for unit, words in {
        "milliseconds": "ms msec millis millisecond milliseconds",
        "seconds": "s sec secs second seconds sek sekunde sekunden seconde secondes segundos",
        "minutes": "min mins minute minutes minuten minuto minutos minuti",
        "hours": "h hr hrs hour hours stunde stunden heures horas",
        "days": "day days tag tage jours dias",
        "weeks": "week weeks woche wochen",
    }.items()
    for word in words.split()
}
_ENDS = vocabulary("end ending ended until ende bis fin fim hasta")
_COUNTS = vocabulary(
    "count counts cnt n freq frequency arrivals anzahl aantal antal nombre cantidad conteo "
    "conteggio contagem liczba pocet"
)
_LIKE_COUNTS = _COUNTS + vocabulary(
    "total value num number volume demand calls visits visitors entries trips riders passengers "
    "customers users orders requests rides sum summe wert valeur valor"
)
_CLASSES = vocabulary("class kind type category segment group tier label art typ classe tipo")
_TIMES = vocabulary(
    "time t h timestamp he clock period interval slot zeit uhrzeit heure hora ora uur"
)
_PROPERTIES = vocabulary(
    "site station sensor "
    "id index instant unnamed no nr code zip postcode age price fare fee cost tip paid eur usd "
    "duration length wait waiting delay distance km miles speed lat latitude lon lng longitude "
    "year yr month mnth week weekday day dow hour hr minute minutes min second seconds sec ms "
    "time season seasons holiday workingday weekend weather weathersit temp atemp temperature hum "
    "humidity wind windspeed visibility rain rainfall snow snowfall radiation pressure priority "
    "rating score status size preis dauer alter jahr monat stunde prix duree precio"
)


def words(name: str) -> list[str]:
    """Split a name such as "elapsedSeconds" or "time (s)" into words."""
    return re.findall(r"[^\W\d_]+", unaccented(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def unit_of(name: str) -> str | None:
    """Return the first unit of time in a name: "minute_of_day" counts minutes."""
    found = words(name)
    # In "time_of_day" and "15min_slot", the unit is not what the numbers count.
    if "of" in found:
        found = found[: found.index("of")]
    if re.search(r"\d", name) or len(name) == 1 or {"slot", "half", "quarter"} & set(found):
        return None
    return next((_UNITS[word] for word in found if word in _UNITS), None)


def marks_ends(name: str) -> bool:
    """Whether a column of time is named like "hour_ending"."""
    return name in ("HE", "to", "To", "TO") or _has_any(name, _ENDS)


def says_count(name: str) -> bool:
    """Whether a name is nothing but a word for a count."""
    return " ".join(words(name)) in _COUNTS


def hints_at_count(name: str) -> bool:
    """Whether a name has a word that counts often have, as "Rented Bike Count" does."""
    return _has_any(name, _LIKE_COUNTS)


def says_property(name: str) -> bool:
    """Whether a name is that of an identifier, a part of a date, or a measure that is no count."""
    if "per" in words(name):  # "calls_per_hour"
        return not hints_at_count(name)
    if words(name)[:2] in (["no", "of"], ["number", "of"]):
        return False
    return _has_any(name, _PROPERTIES) and not _has_any(name, _COUNTS)


def says_class(name: str) -> bool:
    """Whether a name is that of a column of labels."""
    return _has_any(name, _CLASSES)


def says_time(name: str) -> bool:
    """Whether a name is that of a column of time."""
    return _has_any(name, _TIMES) or unit_of(name) is not None


def _has_any(name: str, known: tuple[str, ...]) -> bool:
    return any(word in known for word in words(name))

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
DEMAND = _COUNTS + vocabulary(
    "total value num number volume demand calls visits visitors entries trips riders passengers "
    "customers users orders requests rides sum summe wert valeur valor arrival attendances "
    "patients boardings besucher kunden visiteurs clients visitantes clientes bezoekers"
)
TOTALS = vocabulary(
    "total totals totale totaal totalt subtotal all sum summe suma somme gesamt insgesamt razem "
    "celkem yhteensa итого всего 合計 合计"
)
EXITS = vocabulary(
    "exit exits out outs outflow outbound outgoing departure departures departed leave leaving "
    "checkout checkouts alightings discharges discharged dropoff dropoffs aus ausgang ausgange "
    "austritte ausfahrt ausfahrten sortie sorties salida salidas saida saidas uscita uscite uit "
    "offs ulos ut wyjscia выход выходы"
)
AFTER_ARRIVAL = EXITS + vocabulary(
    "left closed resolved answered abandoned served handled completed cancelled returns "
    "transferred within occupancy occupied inside present belegung net cumulative cum ytd"
)
_LOSSES = vocabulary("balked abandoned reneged hang hangup")
BOOKKEEPING = vocabulary("export exported extract updated modified loaded printed birth dob due")
CLASSES = vocabulary("class kind type category segment group tier label art typ classe tipo")
YEARS = vocabulary("year yr jahr annee ano anno")
MONTHS = vocabulary("month mnth monat mois mes")
_TIMES = vocabulary(
    "time t h timestamp ts epoch he clock period interval slot date datetime dt datum fecha zeit "
    "uhrzeit heure hora ora uur arrival arrived created"
)
_MEASURES = vocabulary(
    "id code zip postcode price fee cost tip revenue amount eur usd gbp duration length wait delay "
    "talk handle aht kwh speed lat latitude lon lng longitude capacity forecast weather weathersit "
    "temp atemp temperature hum humidity wind windspeed clouds visibility rain rainfall precip "
    "precipitation snow snowfall radiation pressure rating score pct percent preis umsatz dauer "
    "temperatur feuchte prix duree precio prezzo temperatura"
)
"""Words that mark a column as no count, wherever they stand in its name."""
_CODES = (*YEARS, *MONTHS) + vocabulary(
    "site station sensor index instant unnamed no nr case serial age alter paid waiting week "
    "weekday day dow hour hr minute minutes min second seconds sec ms time stunde season seasons "
    "holiday workingday weekend priority status size phone fare distance km miles staff agents"
)
"""Words that leave it to the cells: "phone", "day_pass" and "first_time" may well be counts."""


def words(name: str) -> list[str]:
    """Split a name such as "elapsedSeconds" or "time (s)" into words."""
    return re.findall(r"[^\W\d_]+", unaccented(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def has(name: str, known: tuple[str, ...]) -> bool:
    """Whether a name has any of the known words."""
    return any(word in known for word in words(name))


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
    return name in ("HE", "to", "To", "TO") or has(name, _ENDS)


def says_count(name: str) -> bool:
    """Whether a name is nothing but a word for a count."""
    return " ".join(words(name)) in _COUNTS


def likeness_to_count(name: str) -> tuple[bool, bool]:
    """Ranks the names of columns that hold numbers."""
    return says_count(name), has(name, DEMAND)


def says_property(name: str) -> bool:
    """Whether any word of a name is that of an identifier, a part of a date, or a measure."""
    if "per" in words(name):  # "calls_per_hour"
        return not has(name, DEMAND)
    if words(name)[:2] in (["no", "of"], ["number", "of"]):
        return False
    return has(name, _MEASURES + _CODES) and not has(name, _COUNTS)


def says_measure(name: str) -> bool:
    """Whether a name is that of an identifier, or of a measure that is no count."""
    has_unit = re.search("[%°$€£](?![a-z])", name) is not None and not name.startswith("$")
    averaged = has(name, ("avg", "average", "mean", "median")) and not has(name, DEMAND)
    return has_unit or averaged or (has(name, _MEASURES) and says_property(name))


def says_code(name: str) -> bool:
    """Whether a name is nothing but words for a place, a serial number or a part of a date."""
    return name[-1:].isalpha() and all(word in _CODES for word in words(name))


def says_outcome(name: str, labels: list[str]) -> bool:
    """Whether a column of labels says what became of each user."""
    return has(name, ("outcome", "disposition")) or any(has(text, _LOSSES) for text in labels)


def says_time(name: str) -> bool:
    """Whether a name is that of a column of time."""
    return has(name, _TIMES) or unit_of(name) is not None

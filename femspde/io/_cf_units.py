"""Units as people write them, spelled as the CF conventions require."""

import re
import unicodedata

_SPELLINGS = {
    r"°\s*C|deg(?:rees?)?[ _]?C(?:elsius)?|[Cc]elsius|^C$": "degC",
    r"°\s*F|deg(?:rees?)?[ _]?F(?:ahrenheit)?|^F$": "degF",
    r"°|\bdeg\b": "degree",
    r"\bkn\b|\bkts?\b": "knot",
    r"\bmph\b": "mile/h",
    r"\bmb\b": "mbar",
    r"\bin\b": "inch",
    r"\bha\b": "hectare",
    r"μ": "u",
    r"−": "-",
}
_PREFIXED = "[GMkhdcmun]?(?:g|m|s|L|l|Pa|bar|W|J|K|mol|Bq|Sv|S|Hz|N|V)"
_NAMED = (
    "degC|degF|degree|knot|mile|inch|ft|feet|foot|hectare|t|h|hr|hour|min|d|day|year|yr|%|percent"
    "|ppm|ppb|1|met(?:er|re)|gram|kilogram|second|lit(?:er|re)"
)
_FACTOR = rf"(?:{_PREFIXED}|{_NAMED})s?(?:\^?-?\d)?"
_UNIT = re.compile(rf"{_FACTOR}(?:(?:\s*/\s*|[ .]){_FACTOR})*")


def cf_unit(unit: str) -> str | None:
    """None for one that is not known to be valid; it then stands in the long name alone."""
    unit = unicodedata.normalize("NFKC", unit).strip()
    for spelling, proper in _SPELLINGS.items():
        unit = re.sub(spelling, proper, unit)
    return unit if _UNIT.fullmatch(unit) else None

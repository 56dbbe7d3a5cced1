"""Columns' names, and the units that stand in them or under them."""

import re
from collections.abc import Iterable

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Column
from femspde.io._cf_units import cf_unit

_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]+)[)\]]")
_OTHER_UNITS = re.compile(
    r"(decimal )?deg.{0,14}|°.{0,2}|dd|utc|gmt|psu|ntu|nmi|okta|dbar|kelvin|[cfk‰]|counts?|units?"
    r"|m\.? ?a\.?s\.?l\.?|masl|sec|yr|mo|dy|mn|\w+ since \d.*"
    r"|[ymdhs]{2,4}([-/.:T ]?[ymdhs]{2,4})+Z?"
    r"|(milli|centi|kilo|micro)?(met(er|re)|gram|mol|bar)s?|[^\W\d]{1,6} ?/ ?[^\W\d]{1,5}\^?[23]?",
    re.IGNORECASE,
)


def loose(name: Column) -> str:
    """A column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", str(name).casefold())


def is_unit(text: str) -> bool:
    return not text.isdigit() and bool(cf_unit(text) or _OTHER_UNITS.fullmatch(text))


def unbracketed(text: str) -> str:
    found = _BRACKETED.fullmatch(text)
    return found[2].strip() if found and not found[1] else text


def name_and_unit(name: Column) -> tuple[str, str | None]:
    """The two parts of a name such as "Zinc (mg/kg)"."""
    found = _BRACKETED.fullmatch(str(name))
    if found and found[1] and is_unit(unit := found[2].strip()):
        return found[1], unit
    return str(name), None


def columns_like(wanted: Column, names: Iterable[Column]) -> list[Column]:
    """Those that match best: exactly, loosely, or but for a unit."""
    names = list(names)
    if wanted in names:
        return [wanted]
    alike = [name for name in names if loose(name) == loose(wanted)]
    return alike or [name for name in names if loose(name_and_unit(name)[0]) == loose(wanted)]


def find_column(wanted: str, names: Iterable[Column]) -> Column:
    names = list(names)
    alike = columns_like(wanted, names)
    if len(alike) > 1:
        raise InputError(
            f"The columns {alike[0]!r} and {alike[1]!r} could both be {wanted!r}. Give the exact "
            "name."
        )
    return alike[0] if alike else _checks.one_of("The column", wanted, names)

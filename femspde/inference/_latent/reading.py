"""How a table is read as a response, and what is remembered of it."""

from collections.abc import Mapping
from dataclasses import dataclass

from femspde._types import Array
from femspde.inference._families import Family
from femspde.inference._latent.support import Support
from femspde.inference._latent.terms import Term
from femspde.inference._priors import Hyperprior


@dataclass
class Provenance:
    """What a model knows of the user's table beside the rows that it kept."""

    used: Array  # whether each of the table's rows was kept
    crs: str | None
    unobserved: int  # rows with no response
    dropped: int  # rows with another value missing
    label: str | None = None  # the response's name in its file
    unit: str | None = None
    notes: tuple[str, ...] = ()  # on the rows that the file's reader left out
    warnings: tuple[str, ...] = ()  # given while the model was built


@dataclass(frozen=True)
class Reading:
    """How a table is to be read as a response. The names are those of `Model`'s options."""

    formula: str
    support: Support
    terms: Mapping[str, Term]
    family: Family
    offset: str | None
    weights: str | None
    priors: Mapping[str, Hyperprior]
    missing: str
    crs: str | None

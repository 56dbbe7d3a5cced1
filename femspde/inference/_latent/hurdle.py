"""The two responses of a `Delta`: the amounts, in which the zeros have no weight, and presence."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from femspde._errors import InputError
from femspde.inference._families import Delta, Presence
from femspde.inference._latent.observations import ObservationModel
from femspde.inference._latent.reading import Reading
from femspde.inference._latent.terms import Term, as_terms, renamed
from femspde.inference._priors import Hyperprior

PRESENCE = "presence."


def presence_terms(family: Delta, terms: Mapping[str, Term]) -> dict[str, Term]:
    own = terms if family.fields is None else as_terms(family.fields)
    return {PRESENCE + name: renamed(term, PRESENCE) for name, term in own.items()}


def with_inherited(
    priors: Mapping[str, Hyperprior], family: Delta, terms: Mapping[str, Term]
) -> dict[str, Hyperprior]:
    """Presence takes the priors of what it copies, unless it has its own."""

    def is_copied(name: str) -> bool:
        if name.startswith((PRESENCE, "noise.")):
            return False
        return (family.fields if name.partition(".")[0] in terms else family.formula) is None

    return {PRESENCE + name: p for name, p in priors.items() if is_copied(name)} | dict(priors)


def two_parts(reading: Reading, table: pd.DataFrame) -> dict[str, ObservationModel]:
    """Both have the same rows."""
    family = reading.family
    assert isinstance(family, Delta)
    if "presence" in reading.terms:
        raise InputError("fields: with Delta, 'presence' is the name of a part. Use another.")
    positive = ObservationModel(reading, table)
    covariates = (family.formula or reading.formula).rpartition("~")[2]
    priors = reading.priors.items()
    of_presence = replace(
        reading,
        formula=f"{reading.formula.partition('~')[0]}~{covariates}",
        terms=presence_terms(family, reading.terms),
        family=Presence(link=family.link),
        offset=None,
        priors={name.removeprefix(PRESENCE): p for name, p in priors if name.startswith(PRESENCE)},
    )
    try:
        presence = ObservationModel(of_presence, table)
    except InputError as error:
        raise InputError(f"In the part for presence (names start {PRESENCE!r}): {error}") from error
    used = positive.provenance.used & presence.provenance.used
    if used.sum() < max(len(positive.y), len(presence.y)):
        provenance = copy.copy(positive.provenance)
        provenance.dropped += len(positive.y) - int(used.sum())
        provenance.used = used
        positive, presence = (ObservationModel(own, table[used]) for own in (reading, of_presence))
        positive.provenance = presence.provenance = provenance
    return {"": positive, PRESENCE: presence}

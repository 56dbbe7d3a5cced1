"""The model, its parameters and its data, in plain words."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from femspde._lonlat import EARTH_RADIUS
from femspde._optional import require
from femspde._report import page
from femspde._report.page import Markup, number, tag
from femspde.fields import LayeredMatern, Matern
from femspde.inference import (
    LatentPosterior,
    ObservationModel,
    Posterior,
    Quantity,
    family_name,
    in_degrees,
    vertical_of,
)
from femspde.inference._families import PointProcess

_TERMS = {
    "IID": "an independent effect of each {column}",
    "Stations": "a lasting level of each station",
    "AR1": "an effect that carries over, fading, from one {column} to the next",
    "FieldWalk": "a spatial pattern that drifts from one {column} to the next",
    "RandomWalk": "a smooth effect of {column}",
    "Besag": "an effect of each {column}, like its neighbours'",
    "BYM2": "an effect of each {column}, partly like its neighbours'",
}
_PARAMETERS = {
    "range": "Places this far apart are nearly unrelated (correlation 0.14)",
    "range_space": "Places this far apart are nearly unrelated (correlation 0.14)",
    "vertical_range": "The same up and down, in the unit of the vertical coordinate",
    "range_time": "Times this far apart are nearly unrelated",
    "sigma": "The typical size (sd) of this part",
    "nu": "Smoothness: 0.5 is rough, and 2 is very smooth",
    "rho": "The correlation from one step to the next",
    "mixing": "The share of the variance that neighbours have in common",
    "ratio": "The longest range over the shortest",
    "angle": "The direction of the longest range, in degrees anticlockwise from east",
    "stretch": "Sets the ratio and the angle",
    "shear": "Sets the ratio and the angle",
    "scale": "How strongly this response follows the shared field",
}
_NOISE = {
    "sigma": "The sd of errors of measurement, and of variation too local to map",
    "df": "The fewer the degrees of freedom, the commoner are outliers",
    "size": "The smaller, the more the counts vary about their mean",
    "shape": "The larger, the less the values vary about their mean",
    "precision": "The larger, the less the shares vary about their mean",
    "dispersion": "The larger, the more the amounts vary about their mean",
    "power": "How fast that variation grows with the mean",
    "zero_probability": "The chance of an extra zero",
}


def length_unit(response: ObservationModel) -> str:
    if any(mesh.radius and np.isclose(mesh.radius, EARTH_RADIUS, 0.01) for mesh in response.meshes):
        return "km"
    if vertical_of(response) is not None and in_degrees(response):
        return "km"
    if (crs := response.provenance.crs) is None or any(mesh.radius for mesh in response.meshes):
        return ""
    unit = require("pyproj", "plot").CRS.from_user_input(crs).axis_info[0].unit_name
    return {"metre": "m", "kilometre": "km"}.get(unit, unit)


def censored_count(response: ObservationModel) -> int:
    limits = response.likelihood.limits(response.y, response.columns)
    return 0 if limits is None else int(np.any(limits == response.y, axis=0).sum())


def data_used(response: ObservationModel) -> str:
    if isinstance(response.family, PointProcess):
        return f"{response.y.sum():,.0f} events"
    rows = response.given_weights > 0
    text = f"{rows.sum():,} values"
    coords = list(response.support.coords)
    if response.meshes and (
        places := len(response.data[rows].reindex(columns=coords).dropna().drop_duplicates())
    ):
        text += f" at {places:,} places"
    if censored := censored_count(response):
        text += f", of which {censored:,} are censored (only a bound is known)"
    return text


def _terms(response: ObservationModel) -> Iterator[Markup]:
    if covariates := [name for name in response.formula.terms if name != "Intercept"]:
        yield page.joined([f"the effects of {', '.join(covariates)}"])
    elif response.formula.names:
        yield page.joined(["an overall level"])
    if response.offset:
        yield page.joined([f"{response.offset}, which is known"])
    for name, effect in response.effects.items():
        column = effect.replicate or next(iter(effect.coords), "")
        text = _TERMS.get(type(response.terms[name]).__name__, "").format(column=column)
        if effect.field is not None and not text:
            text = "a pattern in space and time" if effect.base.axis else "a spatial pattern"
            text = f"a smooth effect of {column}" if effect.coords else text
            text += f", anew for each {effect.replicate}" * bool(effect.replicate)
        if effect.field is not None:
            kind = (
                "Matérn"
                if isinstance(effect.field, Matern | LayeredMatern)
                else type(effect.field).__name__
            )
            text += f" ({kind})"
        yield page.joined(
            [
                tag("b", name),
                f": {text}",
                f", times {effect.by}" * (effect.by is not None and effect.by not in effect.groups),
            ]
        )


def _meaning(
    name: str, latent: LatentPosterior, response: ObservationModel, quantity: Quantity
) -> tuple[str, str]:
    """A parameter's unit, and what it says."""
    owner, _, own = name.rpartition(".")
    kind = getattr(latent.model.parameters.get(name), "unit", None)
    block = latent.model.blocks.get(owner)
    in_space = owner in latent.model.effects and latent.model.effects[owner].spatial
    units = {
        "length": length_unit(response) if in_space and own != "vertical_range" else "",
        "time": "days" if block and block.axis and block.axis.dated else "",
        "response": quantity.unit
        if response.likelihood.additive and len(latent.model.responses) == 1
        else "",
    }
    return units.get(str(kind)) or "", (_NOISE if owner.endswith("noise") else _PARAMETERS).get(
        own, ""
    )


def _interval(lower: float, upper: float) -> str:
    return f"{number(lower)} to {number(upper)}"


def model_section(
    posterior: Posterior, latent: LatentPosterior, response: ObservationModel, quantity: Quantity
) -> Markup:
    scale = (
        "" if response.likelihood.additive else ", on the scale of the family's link or transform,"
    )
    parts = [
        tag("p", f"The expected {quantity.name} is{scale} the sum of:"),
        page.items(_terms(response)),
    ]
    fitted = (
        "were estimated from the data" if posterior.convergence else "were given, not estimated"
    )
    parts.append(
        tag(
            "p",
            f"The distribution of single values about it: {family_name(response.family)}. "
            f"The parameters {fitted}.",
        )
    )
    if latent.model.is_delta:
        parts.append(
            tag(
                "p",
                'That gives the amount where there is any. A second part, "presence", '
                "gives the chance of any.",
            )
        )
    rows = []
    for name, row in posterior.parameter_table().iterrows():
        unit, meaning = _meaning(str(name), latent, response, quantity)
        spread = (
            "held"
            if row.sd == 0
            else "not determined"
            if np.isinf(row.sd)
            else _interval(row.lower, row.upper)
        )
        rows.append((name, f"{number(row.estimate)} {unit}".strip(), spread, meaning))
    if rows:
        parts.append(
            page.table(
                pd.DataFrame(rows, columns=["Parameter", "Estimate", "95% interval", "Meaning"])
            )
        )
    if len(found := posterior.coefficients):
        rows = [
            (name, number(r["mean"]), _interval(r.lower, r.upper), "")
            for name, r in found.iterrows()
        ]
        parts.append(
            page.table(
                pd.DataFrame(rows, columns=["Coefficient", "Estimate", "95% interval", ""]).iloc[
                    :, :3
                ]
            )
        )
    return page.section("The model", *parts)


def rows_section(response: ObservationModel) -> Markup:
    provenance = response.provenance
    lines = list(provenance.notes)
    if not lines:
        reasons = {
            "had no value": provenance.unobserved,
            "lacked a coordinate or a covariate": provenance.dropped,
        }
        lines = [f"{count:,} {reason}." for reason, count in reasons.items() if count]
    if idle := int(np.sum(response.given_weights == 0)):
        lines.append(f"{idle:,} had the weight 0.")
    used = f"The fit used {data_used(response)}."
    return page.section(
        "Rows left out",
        tag("p", used, "" if lines else " None was left out."),
        *([page.items(lines)] if lines else []),
    )

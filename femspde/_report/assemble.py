"""The report's sections, in order."""

import datetime
import platform
import shlex
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from femspde import _checks
from femspde._atomic import replacing, require_writable
from femspde._errors import InputError, NumericalError, recorded
from femspde._optional import require_all
from femspde._report import checks, maps, page, words
from femspde._report.page import Markup, number, tag
from femspde._types import Column, FilePath
from femspde.inference import (
    ObservationModel,
    Posterior,
    Quantity,
    latent_posterior_of,
    quantity_of,
    vertical_of,
)
from femspde.linalg import backend
from femspde.mesh._land import LAND_DATA
from femspde.plot._predictions import Picture

NEEDS = [("matplotlib", "plot"), ("pyproj", "plot"), LAND_DATA]
SUFFIXES = (".html", ".htm")
_PACKAGES = ("femspde", "numpy", "scipy", "pandas", "formulaic", "matplotlib")


class Extras(NamedTuple):
    """What a report says beside the fit. `command` made it, and `warnings` were given on the
    way."""

    command: str
    response: str | None = None
    title: str | None = None
    unit: str | None = None
    log: bool | None = None
    warnings: Sequence[str] = ()
    names: pd.Series | None = None  # of the stations, on the data's index


def report(
    posterior: Posterior,
    path: FilePath,
    *,
    title: str | None,
    unit: str | None,
    targets: Any,
    response: str | None,
    **grid: Any,
) -> None:
    _checks.one_of("The file's extension", Path(path).suffix.lower(), SUFFIXES)
    require_writable(path)
    require_all(NEEDS)
    if targets is not None and grid:
        raise InputError(f"targets take the place of a grid, so leave out {min(grid)}.")
    own = latent_posterior_of(posterior).response(response)

    def draw() -> tuple[Picture, list[Column]] | None:
        if targets is not None:
            return maps.at_targets(posterior, response, targets, unit), []
        if vertical_of(own) is not None:
            return maps.on_grid(posterior, response, unit, **grid)
        if len(own.support.coords) != 2 or not own.meshes:
            return None
        return maps.on_grid(posterior, response, unit, **grid)

    program = (
        shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])
        if sys.argv[0].endswith(".py")
        else "Python"
    )
    write_report(
        posterior, path, draw, Extras(f"{program}: {posterior.model!r}", response, title, unit)
    )


def _unless_impossible(title: str, make: Callable[[], Markup]) -> Markup:
    """A check that this model does not allow says why."""
    try:
        return make()
    except (InputError, NumericalError) as error:
        return page.section(title, tag("p", f"This is not available here. {error}"))


def _lead(
    response: ObservationModel, quantity: Quantity, held: checks.HeldOut | None, warnings: int
) -> Markup:
    text = f"Estimated from {words.data_used(response)}."
    if held is not None:
        error = f"{number(held.rmse)} {quantity.unit or ''}".strip()
        text += (
            f" A held-out value is typically off by {error} (root mean square). "
            f"{checks.verdict(held)}"
        )
    parts = [tag("p", text, class_="lead")]
    if warnings:
        link = tag("a", f"{warnings} warning{'s' * (warnings > 1)}", href="#warnings")
        parts.append(
            tag("p", "Please read the ", link, " before you rely on the maps.", class_="caution")
        )
    return page.joined(parts)


def write_report(
    posterior: Posterior,
    path: FilePath,
    draw: Callable[[], tuple[Picture, list[Column]] | None],
    extras: Extras,
) -> None:
    """`draw` gives what to map, and the columns for want of which that is only the fields."""
    latent = latent_posterior_of(posterior)
    name = None if latent.model.is_delta else extras.response  # only the maps show a part alone
    response = latent.response(name)
    quantity = quantity_of(response, "measured", extras.unit)
    held = None

    def held_out_sections() -> Markup:
        nonlocal held
        held = checks.held_out(posterior, latent, name)
        accuracy = checks.accuracy_section(held, response, quantity)
        return page.joined(
            [
                accuracy,
                checks.calibration_section(held),
                checks.outliers_section(held, response, extras.names),
            ]
        )

    with recorded() as warned:
        drawn = draw()
        sections = [
            Markup() if drawn is None else maps.maps_section(*drawn, extras.log),
            words.model_section(posterior, latent, response, quantity),
            _unless_impossible(
                "Effects", lambda: checks.effects_section(posterior, response, name)
            ),
            _unless_impossible("Cross-validation", held_out_sections),
            _unless_impossible(
                "Variogram", lambda: checks.variogram_section(posterior, response, name)
            ),
            _unless_impossible(
                "The mesh", lambda: checks.mesh_section(posterior, latent, response)
            ),
            words.rows_section(response),
        ]
        summary = posterior.summary()
    given = [*response.provenance.warnings, *latent.warnings, *extras.warnings, *warned]
    given += [] if latent.automatic else latent.parameters.advice
    warnings = list(dict.fromkeys(given))
    notes = [note for note in (*latent.parameters.doubts, *latent.notes) if note not in warnings]
    said = [page.items(warnings) if warnings else tag("p", "There were none.")]
    said += [tag("p", "The fit also noted:"), page.items(notes)] if notes else []
    versions = ", ".join(f"{package} {version(package)}" for package in _PACKAGES)
    made = page.section(
        "How it was made",
        tag("pre", extras.command),
        tag(
            "p",
            f"On {datetime.date.today()}, with Python {platform.python_version()}, "
            f"{versions}, and the solver {backend()}. Coasts and borders are from GSHHG, "
            "by Wessel and Smith.",
        ),
        tag("details", tag("summary", "The full summary of the fit"), tag("pre", summary)),
    )
    text = page.document(
        extras.title or str(quantity),
        _lead(response, quantity, held, len(warnings)),
        *sections,
        tag("div", page.section("Warnings", *said), id="warnings"),
        made,
    )
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8", "replace")

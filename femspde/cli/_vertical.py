"""The vertical coordinate of a volume or a section, beside the horizontal ones."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence

import numpy as np
import pandas as pd

from femspde._errors import InputError
from femspde._types import CRS
from femspde.cli import _outputs, _places
from femspde.cli._inputs import Source, identifier, note
from femspde.io._names import loose
from femspde.mesh import _crs
from femspde.mesh._volume import VERTICAL_NAME, require_vertical_last

_GEOGRAPHIC = ("lonlat", "crs", "out_crs", "like", "boundary", "mask", "max_distance")


def separate(options: Namespace) -> None:
    """Leave the horizontal columns in `coords`, and the other in `vertical`."""
    coords = options.coords or []
    if len(coords) == 3 and not options.vertical:
        require_vertical_last(coords, "--coords")
        options.vertical = coords[-1]
    if options.vertical:
        options.coords = [name for name in coords if loose(name) != loose(options.vertical)] or None
    if len(options.coords or ()) > 2:
        raise InputError("--coords must name at most two columns beside the vertical one.")


def refuse_geography(options: Namespace) -> None:
    if given := [name for name in _GEOGRAPHIC if getattr(options, name, None)]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for maps, and a section has a distance and a "
            "depth. Leave it out."
        )


def _heights(source: Source, name: str) -> pd.Series:
    if loose(name) != "z" or source.has(name) or not _crs.is_geo(source.table):
        return source.column(name, numeric=True).astype(float)
    heights = _crs.xyz(source.table)[:, 2]
    if np.isnan(heights).all():
        raise source.fault("its points have no Z, and it has no column z.")
    return pd.Series(heights, source.table.index)


def stations(source: Source) -> tuple[pd.DataFrame, bool, str | None]:
    """As `Source.stations`, with any vertical coordinate last."""
    options = source.options
    if not options.vertical:
        return source.stations()
    along, *others = options.coords or [None]
    if along and not others and not _places.holds_wkt(source.labels(along)):
        refuse_geography(options)
        points = source.column(along, numeric=True).astype(float).to_frame(along)
        if _places.is_longitude(along) and np.ptp(points[along].dropna()) > 180:
            note(f"{along} is taken as a distance. Across the date line, count it from 0 to 360.")
        lonlat, crs = False, None
    else:
        points, lonlat, crs = source.stations()
    if loose(options.vertical) in map(loose, points.columns):
        raise InputError(f"--vertical {options.vertical} is also a horizontal coordinate.")
    heights = {identifier(options.vertical): _heights(source, options.vertical)}
    return points.assign(**heights), lonlat, crs


def point_out(source: Source, points: pd.DataFrame) -> None:
    """Name a column that looks like the depths of samples which are fitted as one surface."""
    options = source.options
    taken = {loose(name) for name in (options.value, *options.covariates)}
    for name, column in source.table.items():
        named = VERTICAL_NAME.fullmatch(str(name)) and loose(name) not in taken
        if named and column.dtype.kind in "iuf":
            levels = column.groupby([points[axis] for axis in points]).nunique()
            if levels.median() > 1:
                note(
                    f"each place has several values of {name}. For a volume, add --vertical {name}."
                )


def targets(
    source: Source, names: Sequence[str], vertical: bool, lonlat: bool, crs: CRS | None
) -> pd.DataFrame:
    """As `Source.targets`. If `vertical`, the last of the `names` is that."""
    options = source.options
    if not vertical:
        return source.targets(names, lonlat, crs)
    if len(names) == 3:
        points = source.targets(names[:2], lonlat, crs)
    else:
        along, *others = options.coords or names[:1]
        if others:
            raise InputError("This fit is of a section: give --coords DISTANCE --vertical DEPTH.")
        points = source.column(along, numeric=True).astype(float).to_frame(names[0])
        with source.named_in_errors():
            _outputs.check_carried(options, lambda: source.carried, None)
    return points.assign(**{names[-1]: _heights(source, options.vertical or names[-1])})

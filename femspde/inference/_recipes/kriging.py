"""Kriging in one call."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._frames import as_pandas, latitude_first
from femspde._types import Column, Points
from femspde.inference._posterior import latent_posterior_of
from femspde.inference._prediction import rows_for
from femspde.inference._recipes.automatic import fit_automatically, widths
from femspde.mesh import _crs
from femspde.mesh._charted import with_heights
from femspde.mesh._volume import require_vertical_last


def _names(points: object) -> list[Column]:
    return list(points.columns[:2]) if isinstance(points, pd.DataFrame) else []


def _width(points: Points) -> int:
    return _checks.points("points", points, (1, 2, 3)).shape[1]


def krige(
    points: Points,
    values: ArrayLike,
    targets: Points,
    *,
    lonlat: bool = False,
    kind: str = "latent",
    nu: float | str | None = None,
    anisotropy: bool = False,
    exact: bool = False,
    transform: str | float | None = None,
    vertical: bool = False,
) -> pd.DataFrame:
    """Mesh, fit and predict: a constant mean, a Matérn field and noise, estimated by REML.

    The mesh is sized from the range, the noise and the stations near each place. Far from them all,
    the variance that it cannot hold is added to the sds.

    Args:
        points: The stations, as (n, 2) or (n, 1); or as (n, 3), with a depth or a height last, in
            any unit, which gets a range of its own. Points of a GeoDataFrame keep their CRS.
        values: One for each station; NaN is unobserved.
        targets: Where to predict, in the same form as `points`.
        lonlat: Whether coordinates are (lon, lat) in degrees, for a mesh on the sphere. Columns
            named as (lat, lon) are taken by their names. With a depth, they must be of one region.
        kind: "latent", or "observation" to add the noise to the sd.
        nu: The smoothness: 0.5 is the exponential model, and the default is 1 (1.5 on a line,
            0.5 in a volume). "auto" takes the likeliest of 0.5, 1, 1.5, 2 and 2.5; in a volume, of
            0.5, 1.5 and 2.5.
        anisotropy: Estimate the direction and the ratio of a longer and a shorter horizontal
            range.
        exact: Take the values as free of error. A target at a station then gets its value, with the
            sd 0. Whatever the fit takes for noise counts as variation over very short distances.
        transform: For skewed values: "log", "sqrt", a Box–Cox power, or "boxcox" for the likeliest.
            Results come back on the values' own scale. "latent" is then the field without its
            noise; "response" is the expected value, which the noise raises, and is the one to sum.
        vertical: Give the last coordinate a range of its own, as three always do. It is for a
            section of (distance, depth), and for the Z of a GeoDataFrame's points.

    Returns:
        Mean, sd, lower and upper (95%) for each target, on its index if it has one. With a
        `transform`, also the median. `attrs["params"]` holds the estimates, such as
        "field.range" and "field.vertical_range". With the latter, `attrs["intervals"]` holds their
        95% intervals.

    Examples:
        >>> import numpy as np
        >>> import femspde as fs
        >>> x, y = np.mgrid[0:1:15j, 0:1:15j].reshape(2, -1)
        >>> values = np.sin(6 * x) + 0.05 * (-1) ** np.arange(225)
        >>> fs.krige(np.c_[x, y], values, [[0.25, 0.5]])["mean"].round(1).tolist()
        [1.0]
    """
    _checks.one_of("kind", kind, ("latent", "response", "observation"))
    lonlat = lonlat or _crs.is_geographic(points)
    index = _checks.row_labels(targets)
    if _crs.is_geo(points):
        targets = _crs.transformed(targets, points.crs)
    points = as_pandas(points)
    turned = lonlat and latitude_first(_names(points))
    located = _crs.is_geo(targets)
    layered = vertical or (not _crs.is_geo(points) and _width(points) == 3)
    plain = with_heights if layered else _crs.plain
    points = plain("points", points, lonlat=lonlat)
    targets = plain("targets", targets, lonlat=lonlat)
    if isinstance(points, pd.DataFrame) and isinstance(targets, pd.DataFrame):
        targets = targets[points.columns] if set(points) <= set(targets) else targets
    stations = _checks.points("points", points, widths(lonlat, vertical))
    if layered and isinstance(points, pd.DataFrame):
        require_vertical_last(list(points.columns), "points")
    places = _checks.points("targets", targets, stations.shape[1:])
    if turned and not located and not latitude_first(_names(targets)[::-1]):
        places = places[:, [1, 0, *range(2, places.shape[1])]]
        warn(
            "points has the latitude first, so targets is read as (lat, lon) too. Name its columns "
            "to say which is which.",
            InputWarning,
        )
    observed = _checks.floats("values", values)
    if observed.shape not in ((len(stations),), (len(stations), 1)):
        raise InputError(f"values has shape {observed.shape}, for {len(stations):,} points.")
    observed = observed.ravel()
    _checks.all_finite("values", np.where(np.isnan(observed), 0, observed))

    coords = ("x", "y", "z")[: stations.shape[1]]
    data = (
        pd.DataFrame(stations, _checks.row_labels(points), coords).assign(values=observed).dropna()
    )
    posterior = fit_automatically(
        "values ~ 1",
        data,
        coords,
        targets=places,
        lonlat=lonlat,
        nu=nu,
        anisotropy=anisotropy,
        exact=exact,
        vertical=vertical,
        transform=transform,
        can_size=False,
    )
    rows = rows_for(
        latent_posterior_of(posterior), pd.DataFrame(places, index, coords), None, kind=kind
    )
    table = rows.table(0.95, np.random.default_rng(0), own_scale=True)
    table.attrs["params"] = posterior.params
    if layered:
        ends = posterior.parameter_table()[["lower", "upper"]]
        table.attrs["intervals"] = {name: tuple(row) for name, *row in ends.itertuples()}
    return table

"""What makes an automatic fit's predictions doubtful. Nothing else is warned of."""

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputWarning, MeshWarning, warn
from femspde._types import Array
from femspde.fields import ADVISED_EDGES_PER_RANGE, EDGES_PER_RANGE
from femspde.inference._recipes.automatic.frame import Frame
from femspde.inference._recipes.automatic.levels import split_levels
from femspde.inference._recipes.automatic.meshing import Sizes, between_nodes
from femspde.inference._recipes.automatic.pilot import Scales

_FEWEST_COPIES = 0.05  # of the rows
_MOSTLY_COPIES = 0.9  # of the rows that repeat a place and a time
_VARIED = 0.2  # the share of distinct values, below which readings agree by chance
_WANDER = 0.002  # of the stations' extent
_PANEL = 0.3  # the share of all their times at which stations report
_NOISE_LEFT = 0.25  # of its variance, in a prediction between stations
_MOST_LOST = 0.3  # of the variance of such a prediction, which may fall between the nodes


def warn_of_copies(places: pd.DataFrame, values: pd.Series) -> None:
    """Rows that are there twice would pass for proof that there is no noise."""
    repeats = places.duplicated().to_numpy()
    copies = pd.concat([places, values], axis=1).duplicated().to_numpy()
    many = copies.sum() >= max(_FEWEST_COPIES * len(copies), _MOSTLY_COPIES * repeats.sum(), 1)
    if many and values.nunique() > _VARIED * np.sum(~copies):
        warn(
            f"data has {_checks.describe_rows(copies, places.index)} with the same place and value "
            "as an earlier one. They count as further readings, and make the noise seem too small. "
            "If they are copies, drop them.",
            InputWarning,
        )


def warn_of_wandering_stations(frame: Frame, times: Array, residuals: Array) -> None:
    """No site comes back, but rounded ones make a panel."""
    cell = _WANDER * frame.diameter
    _, rounded = np.unique(np.rint(frame.sites / cell), axis=0, return_inverse=True)
    levels = split_levels(rounded.ravel()[frame.site_of], times, residuals)
    if levels is not None and levels.filled > _PANEL:
        warn(
            f"Sites come back only to within about {cell * frame.unit:.2g}, so each reading counts "
            "as a new station's, with no lasting level. Name the stations with station=COLUMN, or "
            "give each one place.",
            InputWarning,
        )


def warn_of_no_correlation(frame: Frame) -> None:
    spacing = np.median(frame.spacings) * frame.unit
    warn(
        f"The values show next to no correlation between stations, which are about {spacing:.3g} "
        "apart. Any variation over shorter distances counts as noise, which the sd of an "
        "observation includes, and the latent sd does not.",
        InputWarning,
    )


def is_too_coarse(sizes: Sizes, scales: Scales) -> bool:
    return bool(np.median(sizes.edges) * EDGES_PER_RANGE > scales.range)


def loses_variance(sizes: Sizes, scales: Scales, frame: Frame, nu: float) -> bool:
    """Whether much of what is uncertain between the stations falls between the nodes."""
    if nu < 1 and frame.dim > 1:  # predictions add it
        return False
    lengths = np.array([np.median(sizes.edges), np.median(frame.spacings)])
    lost, between_stations = between_nodes(lengths, scales.range, nu)
    noise = _NOISE_LEFT * (scales.noise / scales.sigma) ** 2
    return bool(lost > _MOST_LOST * (between_stations + noise))


def warn_of_coarseness(sizes: Sizes, scales: Scales, frame: Frame, can_size: bool) -> None:
    """`can_size` says whether the caller has the option max_edge."""
    range_ = scales.range * frame.unit
    edge = np.median(sizes.edges) * frame.unit
    remedy = "Krige smaller regions one by one, or give a Model a finer mesh."
    if can_size:
        advised = min(range_ / ADVISED_EDGES_PER_RANGE, edge / 2)
        remedy = f"Give max_edge={advised:.2g} or less, at more cost."
    warn(
        f"The mesh is too coarse for the range {range_:.3g}: edges at the stations are about "
        f"{edge:.3g}, so sds between them come out too small. {remedy}",
        MeshWarning,
    )

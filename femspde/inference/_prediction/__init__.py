"""From the posterior to rows: moments, predictive distributions, draws and excursions."""

from femspde.inference._prediction.delta import DeltaPredictive, rows_for
from femspde.inference._prediction.excursions import excursion
from femspde.inference._prediction.latent_posterior import LatentPosterior
from femspde.inference._prediction.layered import (
    check_layered_targets,
    evenly,
    horizontal_of,
    in_degrees,
    is_layered,
    vertical_of,
)
from femspde.inference._prediction.mixture import Facts, Mixture
from femspde.inference._prediction.placement import check_grid, check_stations, check_targets
from femspde.inference._prediction.predictive import Predictive
from femspde.inference._prediction.rows import NewRows, PredictionRows
from femspde.inference._prediction.totals import Summing, derive, total
from femspde.inference._prediction.unresolved import off_nodes

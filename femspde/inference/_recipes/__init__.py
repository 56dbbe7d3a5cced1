"""Whole jobs in one call, built on the public classes."""

from femspde.inference._recipes.automatic import fit_automatically, regional_margin
from femspde.inference._recipes.ensembles import ensemble
from femspde.inference._recipes.grid import (
    NAMED_MASKS,
    Grid,
    GridOptions,
    Quantity,
    Raster,
    data_bounds,
    is_backdrop,
    section_bounds,
    transformer,
)
from femspde.inference._recipes.kriging import krige
from femspde.inference._recipes.point_patterns import cox_process
from femspde.inference._recipes.raster import (
    Mapper,
    measured_places,
    predict_raster,
    quantity_of,
    some_of,
    stations_of,
)

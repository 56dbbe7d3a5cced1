"""Whole jobs in one call, built on the public classes."""

from femspde.inference._recipes.automatic import fit_automatically, regional_margin
from femspde.inference._recipes.ensembles import ensemble
from femspde.inference._recipes.kriging import krige
from femspde.inference._recipes.point_patterns import cox_process
from femspde.inference._recipes.raster import Mapper, Raster, data_bounds, predict_raster

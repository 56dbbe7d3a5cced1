"""Whole jobs in one call, built on the public classes."""

from femspde.inference._recipes.automatic import fit_automatically, regional_margin
from femspde.inference._recipes.cox_process import cox_process
from femspde.inference._recipes.ensemble import ensemble
from femspde.inference._recipes.krige import krige
from femspde.inference._recipes.raster import Mapper, Raster, data_bounds, predict_raster

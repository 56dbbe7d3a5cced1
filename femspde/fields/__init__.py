"""Families of fields: from parameters to a precision, its log-determinant and derivatives."""

from femspde._frames import as_days
from femspde.fields._advection import AdvectionDiffusion
from femspde.fields._anisotropy import Anisotropy
from femspde.fields._areal import Areal
from femspde.fields._block import Block, PrecisionFactor
from femspde.fields._demf import DEMF, saved_demf, with_exact_steps
from femspde.fields._demf_block import can_be_exact
from femspde.fields._derivative import derivative, stepped
from femspde.fields._diagnosis import (
    ADVISED_EDGES_PER_RANGE,
    EDGES_PER_RANGE,
    node_edges,
    typical_edge,
)
from femspde.fields._discrete import Repeated, Unit, Walk, Walked
from femspde.fields._estimated import EstimatedPrecision
from femspde.fields._field import Field, block_of, require_field, row_products
from femspde.fields._gmrf import GMRF
from femspde.fields._layered import LayeredMatern, isotropic, require_two_directions, whitening
from femspde.fields._markov import Intrinsic, MarkovPolynomial, Oscillating
from femspde.fields._matern import Matern, saved_matern
from femspde.fields._mesh_check import MeshCheck, check_mesh
from femspde.fields._modes import Modes, karhunen_loeve
from femspde.fields._parameter import (
    Kinked,
    Parameter,
    checked_parameters,
    checked_value,
    from_free,
    jacobian,
    log_jacobian_derivative,
    real,
    start_value,
    to_free,
    with_value,
)
from femspde.fields._scales import OverallScales
from femspde.fields._sites import AtSites, Kriged, SiteFactor
from femspde.fields._spectrum import sample_spectrum
from femspde.fields._subclasses import is_built_in, still_holds
from femspde.fields._times import TimeAxis, as_dates
from femspde.fields._variogram import variogram
from femspde.fields._whittle import WhittleBlock

__all__ = [
    "DEMF",
    "GMRF",
    "AdvectionDiffusion",
    "Anisotropy",
    "Field",
    "Intrinsic",
    "LayeredMatern",
    "MarkovPolynomial",
    "Matern",
    "MeshCheck",
    "Modes",
    "Oscillating",
    "Parameter",
    "check_mesh",
    "karhunen_loeve",
    "sample_spectrum",
]

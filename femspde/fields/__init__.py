"""Families of fields: from parameters to a precision, its log-determinant and derivatives."""

from femspde.fields._advection import AdvectionDiffusion
from femspde.fields._anisotropy import Anisotropy
from femspde.fields._demf import DEMF
from femspde.fields._field import Field
from femspde.fields._gmrf import GMRF
from femspde.fields._markov import Intrinsic, MarkovPolynomial, Oscillating
from femspde.fields._matern import Matern
from femspde.fields._mesh_check import MeshCheck, check_mesh
from femspde.fields._modes import Modes, karhunen_loeve
from femspde.fields._parameter import Parameter
from femspde.fields._spectrum import sample_spectrum

__all__ = [
    "DEMF",
    "GMRF",
    "AdvectionDiffusion",
    "Anisotropy",
    "Field",
    "Intrinsic",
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

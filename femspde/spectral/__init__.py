"""Continuous theory: SPDEs by their symbols, exact covariances, and simulation on grids."""

from femspde.spectral._bivariate import BivariateMatern
from femspde.spectral._estimation import (
    EstimatedSpectrum,
    WhittleFit,
    estimate_spectrum,
    fit_whittle,
)
from femspde.spectral._fractional import (
    FractionalBrownian,
    FractionalBrownianSheet,
    OperatorFractionalBrownian,
)
from femspde.spectral._named import (
    advection_diffusion,
    axis_smoothness,
    demf,
    evolution,
    evolving_matern,
    heat,
    langevin,
    lim_teo,
    markov,
    matern,
    stein,
    wave,
    whittle,
)
from femspde.spectral._properties import Properties
from femspde.spectral._singular import bessel, matern_without_range, waving
from femspde.spectral._spde import SPDE
from femspde.spectral._sphere import OnSphere
from femspde.spectral._symbol import Symbol, derivative, dt, laplacian
from femspde.spectral._variogram import empirical_variogram

__all__ = [
    "SPDE",
    "BivariateMatern",
    "EstimatedSpectrum",
    "FractionalBrownian",
    "FractionalBrownianSheet",
    "OnSphere",
    "OperatorFractionalBrownian",
    "Properties",
    "Symbol",
    "WhittleFit",
    "advection_diffusion",
    "axis_smoothness",
    "bessel",
    "demf",
    "derivative",
    "dt",
    "empirical_variogram",
    "estimate_spectrum",
    "evolution",
    "evolving_matern",
    "fit_whittle",
    "heat",
    "langevin",
    "laplacian",
    "lim_teo",
    "markov",
    "matern",
    "matern_without_range",
    "stein",
    "wave",
    "waving",
    "whittle",
]

"""Continuous theory: SPDEs by their symbols, exact covariances, and simulation on grids."""

from femspde.spectral._constants import (
    flat_variance,
    is_positive_polynomial,
    oscillating_variance,
    sphere_variance,
)
from femspde.spectral._estimation import EstimatedSpectrum, estimate_spectrum
from femspde.spectral._evolution import (
    advection_diffusion,
    evolution,
    evolving_matern,
    heat,
    langevin,
    wave,
)
from femspde.spectral._evolve import evolve
from femspde.spectral._fractional import FractionalBrownian, OperatorFractionalBrownian
from femspde.spectral._kalman import Kalman
from femspde.spectral._kalman_fit import KalmanFit, fit_kalman
from femspde.spectral._multivariate import BivariateMatern, MultivariateMatern
from femspde.spectral._named import (
    axis_smoothness,
    demf,
    demf_order,
    lim_teo,
    markov,
    matern,
    stein,
    whittle,
)
from femspde.spectral._properties import Properties
from femspde.spectral._scaling import OperatorScaling
from femspde.spectral._sheet import FractionalBrownianSheet
from femspde.spectral._singular import bessel, matern_without_range, waving
from femspde.spectral._spde import SPDE, OnSphere, by_eigenvalue
from femspde.spectral._symbol import Symbol, derivative, dt, laplacian
from femspde.spectral._variogram import empirical_variogram, semivariances
from femspde.spectral._whittle import WhittleFit, fit_whittle

# What is imported above and not listed here is for the other packages of femspde only.
__all__ = [
    "SPDE",
    "BivariateMatern",
    "EstimatedSpectrum",
    "FractionalBrownian",
    "FractionalBrownianSheet",
    "Kalman",
    "KalmanFit",
    "MultivariateMatern",
    "OnSphere",
    "OperatorFractionalBrownian",
    "OperatorScaling",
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
    "evolve",
    "evolving_matern",
    "fit_kalman",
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

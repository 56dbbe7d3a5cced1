"""Latent Gaussian models: families, priors, fitting, posteriors and scores."""

from femspde.inference._counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from femspde.inference._ensemble import ensemble
from femspde.inference._family import Family, Gaussian, StudentT
from femspde.inference._krige import krige
from femspde.inference._model import JointModel, Model
from femspde.inference._optimise import Convergence
from femspde.inference._point_pattern import cox_process
from femspde.inference._positive import Gamma, Tweedie
from femspde.inference._posterior import Posterior
from femspde.inference._priors import LogNormal, Normal, PCRange, PCSigma
from femspde.inference._saving import load
from femspde.inference._scores import average_scores, compare, score
from femspde.inference._terms import AR1, IID, RandomWalk, Term

__all__ = [
    "AR1",
    "IID",
    "Bernoulli",
    "Binomial",
    "Convergence",
    "Family",
    "Gamma",
    "Gaussian",
    "JointModel",
    "LogNormal",
    "Model",
    "NegativeBinomial",
    "Normal",
    "PCRange",
    "PCSigma",
    "Poisson",
    "Posterior",
    "RandomWalk",
    "StudentT",
    "Term",
    "Tweedie",
    "average_scores",
    "compare",
    "cox_process",
    "ensemble",
    "krige",
    "load",
    "score",
]

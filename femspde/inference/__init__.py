"""Latent Gaussian models: families, priors, fitting, posteriors and scores.

The folders are layers, in the order of the mathematics:

    table ─► LatentModel ─► Assembly ─θ─► Laplace ─► ParameterPosterior ─► LatentPosterior ─► rows
             _latent        _laplace                 _fitting              _prediction
"""

from femspde.inference._assessment import (
    average_scores,
    by_horizon,
    compare,
    score,
    with_new_fields,
)
from femspde.inference._families import (
    Bernoulli,
    Beta,
    Binomial,
    Censored,
    Delta,
    Family,
    Gamma,
    Gaussian,
    LogGaussian,
    NegativeBinomial,
    Poisson,
    StudentT,
    Tweedie,
    Weibull,
    ZeroInflated,
)
from femspde.inference._fitting import Convergence
from femspde.inference._latent import (
    AR1,
    BYM2,
    IID,
    Besag,
    FieldWalk,
    ObservationModel,
    RandomWalk,
    Term,
    require_columns,
)
from femspde.inference._loading import load
from femspde.inference._model import JointModel, Model
from femspde.inference._posterior import Posterior, latent_posterior_of
from femspde.inference._prediction import (
    LatentPosterior,
    evenly,
    horizontal_of,
    in_degrees,
    is_layered,
    rows_for,
    vertical_of,
)
from femspde.inference._priors import (
    GammaPrior,
    HalfNormal,
    Hyperprior,
    LogNormal,
    Normal,
    PCCorrelation,
    PCMixing,
    PCRange,
    PCSigma,
)
from femspde.inference._recipes import (
    NAMED_MASKS,
    Grid,
    GridOptions,
    Mapper,
    Quantity,
    Raster,
    cox_process,
    data_bounds,
    ensemble,
    fit_automatically,
    is_backdrop,
    krige,
    measured_places,
    predict_raster,
    quantity_of,
    regional_margin,
    section_bounds,
    some_of,
    stations_of,
    transformer,
)
from femspde.inference._summary import family_name

__all__ = [
    "AR1",
    "BYM2",
    "IID",
    "Bernoulli",
    "Besag",
    "Beta",
    "Binomial",
    "Censored",
    "Convergence",
    "Delta",
    "Family",
    "FieldWalk",
    "Gamma",
    "GammaPrior",
    "Gaussian",
    "HalfNormal",
    "Hyperprior",
    "JointModel",
    "LogGaussian",
    "LogNormal",
    "Model",
    "NegativeBinomial",
    "Normal",
    "PCCorrelation",
    "PCMixing",
    "PCRange",
    "PCSigma",
    "Poisson",
    "Posterior",
    "RandomWalk",
    "StudentT",
    "Term",
    "Tweedie",
    "Weibull",
    "ZeroInflated",
    "average_scores",
    "compare",
    "cox_process",
    "ensemble",
    "krige",
    "load",
    "score",
]

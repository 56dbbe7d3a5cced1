"""Observation families: the distribution of y, given its linear predictor η."""

from femspde.inference._families.base import (
    Columns,
    Family,
    arguments_of,
    report_faults,
    require_family,
)
from femspde.inference._families.censored import (
    NO_LIMITS,
    Censored,
    Weibull,
    as_recorded,
    limits_of,
    uncensored,
)
from femspde.inference._families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from femspde.inference._families.likelihood import WEIGHTS, Likelihood, Weighted
from femspde.inference._families.links import LINKS, Link
from femspde.inference._families.point_process import WEIGHT, PointProcess
from femspde.inference._families.positive import Gamma, Tweedie
from femspde.inference._families.real import Gaussian, StudentT
from femspde.inference._families.shares import Beta
from femspde.inference._families.transformed import LogGaussian, Transform, Transformed
from femspde.inference._families.zeros import Delta, Presence, ZeroInflated

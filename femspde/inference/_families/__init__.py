"""Observation families: the distribution of y, given its linear predictor η."""

from femspde.inference._families.base import Columns, Family, report_faults, require_family
from femspde.inference._families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from femspde.inference._families.likelihood import Likelihood
from femspde.inference._families.point_process import WEIGHT, PointProcess
from femspde.inference._families.positive import Gamma, Tweedie
from femspde.inference._families.real import Gaussian, StudentT

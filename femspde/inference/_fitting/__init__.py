"""From log p(y | θ) to the parameters: their best values, and their posterior about those."""

from femspde.inference._fitting.fit import FitOptions, free_names
from femspde.inference._fitting.integration import IntegrationPoints, ScatteredPoints
from femspde.inference._fitting.objective import VAGUE_SD, Objective
from femspde.inference._fitting.optimise import Convergence
from femspde.inference._fitting.parameter_posterior import ParameterPosterior, infer

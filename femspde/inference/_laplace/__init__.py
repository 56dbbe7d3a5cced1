"""The latent vector at given parameters: its mode, its precision, log p(y) and the gradient."""

from femspde.inference._laplace.assembly import Assemblies, Assembly
from femspde.inference._laplace.combinations import means, moments, sampler
from femspde.inference._laplace.density import JointDensity, guarded
from femspde.inference._laplace.gradient import Gradient
from femspde.inference._laplace.laplace import Laplace
from femspde.inference._laplace.monte_carlo import Estimated, gradient_covariance
from femspde.inference._laplace.one_sided import NODE_WEIGHTS, NODES, OneSided, for_response

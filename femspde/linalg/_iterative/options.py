"""What users may choose of the iterative solvers."""

from dataclasses import dataclass

from femspde import _checks


@dataclass(frozen=True)
class Iterative:
    """A `solver` for Gaussian models too large to factorise.

    In space it gives means, draws and Monte Carlo sds at given parameters, and needs pyamg, the
    extra `multigrid`. In space-time, for stations that report most of the time, it also estimates
    the likelihood and fits. Each figure that rests on random numbers comes with its standard error.

    Args:
        draws: Conditional draws behind the sds, whose relative error is 1/√(2 · draws).
        tolerance: The error of each solve, relative to its solution, in the energy norm.
        rng: The seed of the draws and the probes.
        max_iterations: Steps of conjugate gradients after which a solve raises an error. In
            space-time it gives up as soon as it foresees a quarter as many.
        probes: Random vectors behind a likelihood and its gradient. By default there are 8 to 32,
            and a fit takes more while its Monte Carlo errors exceed a tenth of its standard errors.

    Examples:
        >>> import femspde as fs
        >>> mesh = fs.grid_mesh(range(11), range(11), margin=6)
        >>> data = {"x": [2, 5, 8], "y": [3, 7, 4], "z": [1.0, 2.0, 0.5]}
        >>> field = fs.Matern(mesh, range=6, sigma=1)
        >>> model = fs.Model(
        ...     "z ~ 1", data, coords=("x", "y"), fields=field, family=fs.Gaussian(sd=0.1),
        ...     solver=fs.Iterative(draws=20),
        ... )
        >>> model.condition().predict(data)["mean"].round().tolist()[:2]
        [1.0, 2.0]
    """

    draws: int = 50
    tolerance: float = 1e-6
    rng: int = 0
    max_iterations: int = 1000
    probes: int | None = None

    def __post_init__(self) -> None:
        _checks.count("draws", self.draws, least=2)
        _checks.probability("tolerance", self.tolerance)
        _checks.count("rng", self.rng, least=0)
        _checks.count("max_iterations", self.max_iterations)
        if self.probes is not None:
            _checks.count("probes", self.probes, least=4)

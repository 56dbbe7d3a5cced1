"""The posterior of the latent vector, over whatever is known of the parameters."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.inference._families import Columns
from femspde.inference._fitting import ParameterPosterior
from femspde.inference._laplace import Assemblies, Laplace, Variational, for_prediction
from femspde.inference._latent import ObservationModel
from femspde.inference._prediction.mixture import Mixture
from femspde.inference._prediction.predictive import Predictive
from femspde.linalg import serial_numpy

# Chunks (B, offset) of the rows offset + B x, for the x of one component.
RowsOf: TypeAlias = Callable[[Laplace], Iterable[tuple[Sparse, Array | float]]]


class LatentPosterior:
    """x | y ≈ Σₖ weights[k] N(x̂ₖ, Pₖ⁻¹): one `Laplace` for each of the `parameters`' points.

    Only the one at the estimates is kept; the others are factorised whenever they are needed.
    """

    def __init__(
        self, parameters: ParameterPosterior, central: Laplace | None, correct_mean: bool
    ) -> None:
        self.parameters = parameters
        self.correct_mean = correct_mean
        self.assemblies = parameters.objective.assemblies
        self.model = self.assemblies.model
        self.weights = np.array([weight for weight, _ in parameters.mixture])
        self._central = central
        self._predicting: Laplace | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_central": None, "_predicting": None}

    @property
    def central(self) -> Laplace:
        """At the estimates, or at the parameters' mode."""
        if self._central is None:
            self._central = self._approximate(self.parameters.objective.params, self.assemblies)
        return self._central

    @property
    def predicting(self) -> Laplace:
        """The `central` one, mended where the data contradict it."""
        if self._predicting is None:
            self._predicting = for_prediction(self.central)
        return self._predicting

    @property
    def notes(self) -> list[str]:
        """What a summary should say of the approximation."""
        if not isinstance(self.predicting, Variational):
            return []
        return [
            f"In {np.count_nonzero(self.predicting.sds):,} row(s) the data bound the linear "
            "predictor on one side only, as zeros do. Means on the response's scale allow for "
            "that, but intervals there, and those of the coefficients concerned, are too narrow."
        ]

    def _approximate(self, params: dict[str, float], assemblies: Assemblies) -> Laplace:
        objective = self.parameters.objective
        assembly = assemblies.at(params, objective.names)
        return Laplace(assembly, params, objective.method, objective.warm)

    def component(self, k: int, longer: Assemblies | None = None) -> Laplace:
        """The k-th, in the model itself or in one that was continued to further times or levels."""
        if self.parameters.points is None and longer is None:
            return self.predicting
        _, params = self.parameters.mixture[k]
        return for_prediction(self._approximate(params, longer or self.assemblies))

    def components(self, longer: Assemblies | None = None) -> Iterator[Laplace]:
        return (self.component(k, longer) for k in range(len(self.weights)))

    def mean(self, laplace: Laplace) -> Array:
        return laplace.mode + laplace.skew if self.correct_mean else laplace.mode

    def moments(self, rows_of: RowsOf, longer: Assemblies | None = None) -> Mixture:
        means = []
        variances = []
        for laplace in self.components(longer):
            with serial_numpy():
                chunks = [
                    (offset + rows @ self.mean(laplace), laplace.factor.variance(rows))
                    for rows, offset in rows_of(laplace)
                ]
            means.append(np.concatenate([mean for mean, _ in chunks]))
            variances.append(np.concatenate([variance for _, variance in chunks]))
        return self.mixture(np.array(means), np.array(variances))

    def mixture(self, means: Array, variances: Array) -> Mixture:
        """Moments (components, n_rows), with this posterior's weights."""
        return Mixture(self.weights[:, None], means, np.sqrt(np.maximum(variances, 0)))

    def block_table(self, name: str, level: float) -> pd.DataFrame:
        """One block at each of its nodes, times or levels."""
        index = self.model.blocks[name].node_index()

        def rows_of(laplace: Laplace) -> Iterator[tuple[Sparse, float]]:
            predictor = laplace.predictor
            rows = predictor.blocks[name].weights_at(sparse.eye_array(len(index), format="csr"))
            yield predictor.placed(predictor.parts[name], rows), 0.0

        return self.with_error(pd.DataFrame(self.moments(rows_of).table(level), index))

    def coefficient_table(self, level: float) -> pd.DataFrame:
        responses = self.model.responses

        def rows_of(laplace: Laplace) -> Iterator[tuple[Sparse, Array]]:
            predictor = laplace.predictor
            for prefix, part in predictor.coefficient_parts.items():
                coefficients = responses[prefix].coefficients
                yield predictor.placed(part, coefficients.basis), coefficients.centre

        names = [prefix + name for prefix, r in responses.items() for name in r.formula.names]
        return self.with_error(pd.DataFrame(self.moments(rows_of).table(level), names))

    def predictive(self, prefix: str, latent: Mixture, columns: Columns) -> Predictive:
        response = self.model.responses[prefix]
        params = [response.family_params(prefix, params) for _, params in self.parameters.mixture]
        return Predictive(latent, response.likelihood, params, columns)

    def with_error(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the standard error of the sds, if they come from simulation."""
        objective = self.parameters.objective
        system = self.assemblies.at(objective.params, objective.names).system
        return (
            table
            if system.exact_variances
            else table.assign(sd_error=table["sd"] * system.sd_error)
        )

    def prefix(self, response: str | None) -> str:
        """That of the response which a user names."""
        if "" not in self.model.responses:
            names = [prefix.removesuffix(".") for prefix in self.model.responses]
            return f"{_checks.one_of('response', response, names)}."
        if response is not None:
            raise InputError("response is for a JointModel; this model has only one.")
        return ""

    def response(self, name: str | None) -> ObservationModel:
        return self.model.responses[self.prefix(name)]

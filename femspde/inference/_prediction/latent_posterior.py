"""The posterior of the latent vector, over whatever is known of the parameters."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.inference._families import Columns
from femspde.inference._fitting import ParameterPosterior
from femspde.inference._laplace import Assemblies, Laplace, OneSided, for_response, moments
from femspde.inference._latent import PRESENCE, ObservationModel
from femspde.inference._prediction.mixture import Mixture
from femspde.inference._prediction.predictive import Predictive
from femspde.inference._prediction.transformed import TransformedPredictive
from femspde.inference._prediction.unresolved import Unresolved
from femspde.linalg import Effort, serial_numpy

_PARTS = ("presence", "positive")
_MOST_KEPT = 150_000  # unknowns and rows, in all components
_SHOWN_MASS = 1 - 2e-5
_MARGINAL_POINTS = 200

# Chunks (B, offset) of the rows offset + B x, for the whole x of one component.
RowsOf: TypeAlias = Callable[[Laplace], Iterable[tuple[Sparse, Array | float]]]


class LatentPosterior:
    """x | y ≈ Σₖ weights[k] N(x̂ₖ, Pₖ⁻¹): one `Laplace` for each of the `parameters`' points.

    The one at the estimates is kept; unless small, the others are factorised when needed. If
    `automatic`, femspde chose the fields' mesh, and predictions make up for what it lacks.
    If also `exact`, they pass through the data. `warnings` are those that the fit gave.
    """

    warnings: tuple[str, ...] = ()

    def __init__(
        self,
        parameters: ParameterPosterior,
        central: Laplace | None,
        correct_mean: bool,
        automatic: bool = False,
        exact: bool = False,
    ) -> None:
        self.automatic = automatic
        self.exact = exact
        self.parameters = parameters
        self.correct_mean = correct_mean
        self.assemblies = parameters.objective.assemblies
        self.model = self.assemblies.model
        self.weights = np.array([weight for weight, _ in parameters.mixture])
        self._central = central
        self._for_response: Laplace | None = None
        self._kept: dict[int, Laplace] = {}
        self._unresolved: dict[str, Unresolved] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {
            **vars(self),
            **dict.fromkeys(["_central", "_for_response", "_unresolved"]),
            "_kept": {},
        }

    @property
    def unresolved(self) -> dict[str, Unresolved]:
        if self._unresolved is None:
            fields = self.model.fields(self.parameters.values)
            self._unresolved = {name: Unresolved(field) for name, field in fields.items()}
        return self._unresolved

    @property
    def central(self) -> Laplace:
        """At the estimates, or at the parameters' mode."""
        if self._central is None:
            self._central = self._approximate(self.parameters.objective.params, self.assemblies)
        return self._central

    @property
    def central_for_response(self) -> Laplace:
        if self._for_response is None:
            self._for_response = for_response(self.central)
        return self._for_response

    @property
    def notes(self) -> list[str]:
        """What a summary should say of the approximation."""
        if not isinstance(mended := self.central_for_response, OneSided):
            return []
        return [
            f"In {mended.rows.sum():,} row(s) the data bound the linear predictor on one side "
            "only, as zeros do. Responses, observations and scores allow for that. The latent "
            "intervals there, and those of the coefficients concerned, reach beyond that bound."
        ]

    def _approximate(self, params: dict[str, float], assemblies: Assemblies) -> Laplace:
        objective = self.parameters.objective
        assembly = assemblies.at(params, objective.names)
        warm = None if assembly.quadratic else objective.warm  # as when the fit is opened again
        return Laplace(assembly, params, objective.method, warm, Effort(objective.probes))

    def component(self, k: int, longer: Assemblies | None = None, *, latent: bool) -> Laplace:
        """The k-th, in the model itself or in one that was continued to further times or levels.
        Unless it is for the `latent` scale, it is mended where the data contradict it."""
        if self.parameters.points is None and longer is None:
            return self.central if latent else self.central_for_response
        _, params = self.parameters.mixture[k]
        if longer is not None or (laplace := self._kept.get(k)) is None:
            laplace = self._approximate(params, longer or self.assemblies)
            held = len(self.weights) * (laplace.predictor.size + len(laplace.eta))
            if longer is None and held <= _MOST_KEPT:
                self._kept[k] = laplace
        return laplace if latent else for_response(laplace)

    def components(self, longer: Assemblies | None = None, *, latent: bool) -> Iterator[Laplace]:
        return (self.component(k, longer, latent=latent) for k in range(len(self.weights)))

    def corrected(self) -> "LatentPosterior":
        """The same, with the latent vector moved from its mode towards its mean."""
        other = copy.copy(self)
        vars(other).update(vars(self), correct_mean=True, _central=self.central)
        return other

    def mean(self, laplace: Laplace) -> Array:
        return laplace.mode + laplace.skew if self.correct_mean else laplace.mode

    def moments(
        self, rows_of: RowsOf, longer: Assemblies | None = None, *, latent: bool = True
    ) -> Mixture:
        means = []
        variances = []
        for laplace in self.components(longer, latent=latent):
            with serial_numpy():
                chunks = [
                    (offset, *moments(laplace, rows, self.mean(laplace)))
                    for rows, offset in rows_of(laplace)
                ]
            means.append(np.concatenate([offset + mean for offset, mean, _ in chunks]))
            variances.append(np.concatenate([variance for _, _, variance in chunks]))
        return self.mixture(np.array(means), np.array(variances))

    def mixture(self, means: Array, variances: Array) -> Mixture:
        """Moments (components, n_rows), with this posterior's weights."""
        return Mixture(self.weights[:, None], means, np.sqrt(np.maximum(variances, 0)))

    def block_table(self, name: str, level: float) -> pd.DataFrame:
        """One block at each of its nodes, times or levels."""
        index = self.model.blocks[name].node_index()

        def rows_of(laplace: Laplace) -> Iterator[tuple[Sparse, float]]:
            predictor = laplace.assembly.whole
            rows = predictor.blocks[name].value_rows()
            yield predictor.placed(predictor.parts[name], rows), 0.0

        return self.with_error(pd.DataFrame(self.moments(rows_of).table(level), index))

    @property
    def coefficient_names(self) -> list[str]:
        responses = self.model.responses.items()
        return [prefix + name for prefix, r in responses for name in r.formula.names]

    def coefficients(self) -> Mixture:
        responses = self.model.responses

        def rows_of(laplace: Laplace) -> Iterator[tuple[Sparse, Array]]:
            predictor = laplace.assembly.whole
            for prefix, part in predictor.coefficient_parts.items():
                coefficients = responses[prefix].coefficients
                yield predictor.placed(part, coefficients.basis), coefficients.centre

        return self.moments(rows_of)

    def coefficient_table(self, level: float) -> pd.DataFrame:
        table = self.coefficients().table(level)
        return self.with_error(pd.DataFrame(table, self.coefficient_names))

    def coefficient_density(self, name: str) -> pd.DataFrame:
        every = self.coefficients()
        own = [self.coefficient_names.index(name)]
        mixture = Mixture(every.weights, every.means[:, own], every.sds[:, own])
        (lower,), (upper,) = mixture.interval(_SHOWN_MASS)
        values = np.linspace(lower, upper, _MARGINAL_POINTS)
        return pd.DataFrame({"value": values, "density": mixture.density(values)})

    def predictive(
        self, prefix: str, latent: Mixture, columns: Columns, component: int | None = None
    ) -> Predictive:
        """For η in all components, or in one."""
        response = self.model.responses[prefix]
        params = [response.family_params(prefix, params) for _, params in self.parameters.mixture]
        params = params if component is None else [params[component]]
        kind = TransformedPredictive if response.likelihood.transformed else Predictive
        return kind(latent, response.likelihood, params, columns)

    def with_error(self, table: pd.DataFrame, simulated: Array | None = None) -> pd.DataFrame:
        """Add the standard error of the sds, if they come from simulation. `simulated` is the part
        of each variance that does, if not all."""
        objective = self.parameters.objective
        system = self.assemblies.at(objective.params, objective.names).system
        if system.exact_variances:
            return table
        sds = table["sd"] if simulated is None else simulated / np.maximum(table["sd"], 1e-300)
        return table.assign(sd_error=sds * system.sd_error)

    def prefix(self, response: str | None) -> str:
        """That of the response which a user names."""
        if "" not in self.model.responses:
            names = [prefix.removesuffix(".") for prefix in self.model.responses]
            return f"{_checks.one_of('response', response, names)}."
        if response is not None and self.model.is_delta:
            return PRESENCE * (_checks.one_of("response", response, _PARTS) == "presence")
        if response is not None:
            raise InputError("response is for a JointModel or a Delta; this model has only one.")
        return ""

    def response(self, name: str | None) -> ObservationModel:
        return self.model.responses[self.prefix(name)]

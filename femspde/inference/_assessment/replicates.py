"""Checks of fit by simulation: data drawn again, and residuals at a draw of the latent vector."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from femspde import _checks
from femspde._types import Array
from femspde.inference._assessment.observed import by_response, require_observations, stacked
from femspde.inference._families import Censored
from femspde.inference._laplace import Laplace, means
from femspde.inference._latent import LatentModel
from femspde.inference._prediction import LatentPosterior
from femspde.linalg import Constrained, batches


def _fitted(
    posterior: LatentPosterior, laplace: Laplace, size: int, rng: np.random.Generator
) -> Array:
    """Posterior draws of all η, as (size, n_rows)."""
    latent = posterior.mean(laplace) + laplace.factor.sample(size, rng)
    return laplace.predictor.offset + (laplace.design @ latent.T).T


def residuals(posterior: LatentPosterior, rng: np.random.Generator) -> pd.Series:
    """With the true η, Φ⁻¹ of a randomised PIT is standard normal (Dunn and Smyth 1996, "Randomized
    quantile residuals"). A posterior draw has the same joint distribution with the data."""
    require_observations(posterior)
    posterior = posterior.corrected()
    k = int(rng.choice(len(posterior.weights), p=posterior.weights))
    (eta,) = _fitted(posterior, posterior.component(k, latent=False), 1, rng)
    tables = {}
    for prefix, response, predictive in by_response(posterior, [(eta, np.zeros(len(eta)))], k):
        pit = predictive.observation(0.5, rng, response.y)["pit"]
        tables[prefix] = pd.DataFrame({"residual": ndtri(pit)}, response.data.index)
    return stacked(tables)["residual"]


def _redrawn(model: LatentModel, new_fields: bool | Iterable[str]) -> list[str]:
    if not isinstance(new_fields, Iterable):
        return [name for name, effect in model.effects.items() if new_fields and not effect.coords]
    names = [new_fields] if isinstance(new_fields, str) else new_fields
    return [_checks.one_of("A name in new_fields", name, model.blocks) for name in names]


class _Redrawing:
    """η with some blocks drawn from their priors, and the rest at its posterior mean."""

    def __init__(
        self,
        posterior: LatentPosterior,
        laplace: Laplace,
        names: list[str],
        rows: Array | slice = slice(None),
    ) -> None:
        assembly = laplace.assembly
        design = assembly.whole.design(laplace.params)[rows]
        kept = np.ones(design.shape[1])
        self._blocks = []
        for name in names:
            kept[part := assembly.whole.parts[name]] = 0
            factor = assembly.blocks[name].factor(assembly.model.local(name, laplace.params))
            constrained = name in assembly.constraints and factor.pins is None
            prior = Constrained(factor, assembly.constraints[name]) if constrained else factor
            self._blocks.append((design[:, part], prior))
        rest = sparse.csr_array(design @ sparse.diags_array(kept))
        self._rest = assembly.whole.offset[rows] + means(laplace, rest, posterior.mean(laplace))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        drawn = [(rows @ prior.sample(size, rng).T).T for rows, prior in self._blocks]
        return sum(drawn, np.tile(self._rest, (size, 1)))


def simulate(
    posterior: LatentPosterior,
    response: str | None,
    size: int,
    new_fields: bool | Iterable[str],
    rng: np.random.Generator,
) -> Array:
    require_observations(posterior)
    posterior = posterior.corrected()
    model = posterior.model
    both = model.is_delta and response is None
    prefixes = list(model.responses) if both else [posterior.prefix(response)]
    names = _redrawn(model, new_fields)
    draws = np.ones((size, len(model.responses[prefixes[0]].y)))
    # In the tails of the parameters' posterior, a new field would be far from the level that it
    # shared with the intercept.
    chances = [1.0] if names else posterior.weights
    components = rng.choice(len(chances), size, p=chances)
    for k in np.unique(components):
        laplace = posterior.central_for_response if names else posterior.component(k, latent=False)
        redrawing = _Redrawing(posterior, laplace, names) if names else None
        chosen = np.flatnonzero(components == k)
        for batch in batches(len(chosen), max(len(laplace.eta), laplace.assembly.whole.size)):
            count = len(chosen[batch])
            eta = (
                redrawing.draw(count, rng) if redrawing else _fitted(posterior, laplace, count, rng)
            )
            for prefix in prefixes:
                own = model.responses[prefix]
                params = own.family_params(prefix, laplace.params) | own.columns
                y = own.likelihood.family.sample(
                    eta[:, laplace.predictor.rows[prefix]], params, rng
                )
                if isinstance(own.family, Censored):
                    y = np.clip(y, own.columns.get("lower"), own.columns.get("upper"))
                draws[chosen[batch]] *= y
    return draws


def with_new_fields(
    posterior: LatentPosterior,
    response: str | None,
    rows: Array,
    size: int,
    rng: np.random.Generator,
) -> Array:
    """As `simulate` with new fields, at the estimates, for only these positions among the rows."""
    require_observations(posterior)
    laplace, model = posterior.central, posterior.model
    draws = np.ones((size, len(rows)))
    for prefix in model.responses if model.is_delta else [posterior.prefix(response)]:
        own = model.responses[prefix]
        names = [name for name in _redrawn(model, True) if name in own.effects]
        redrawing = _Redrawing(
            posterior, laplace, names, laplace.predictor.rows[prefix].start + rows
        )
        eta = np.vstack(
            [
                redrawing.draw(b.stop - b.start, rng)
                for b in batches(size, laplace.assembly.whole.size)
            ]
        )
        columns = {role: values[rows] for role, values in own.columns.items()}
        y = own.likelihood.family.sample(
            eta, own.family_params(prefix, laplace.params) | columns, rng
        )
        limits = own.likelihood.limits(own.y[rows], columns)
        draws *= y if limits is None else np.clip(y, *limits)
    return draws

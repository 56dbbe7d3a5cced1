"""What can be asked of any rows to predict, whether one linear predictor gives them or two."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from femspde._types import Array, Sparse
from femspde.inference._families import Transformed
from femspde.inference._latent import ObservationModel
from femspde.inference._prediction.latent_posterior import LatentPosterior
from femspde.inference._prediction.mixture import Facts, Mixture
from femspde.inference._prediction.predictive import Predictive
from femspde.linalg import batches

Draw: TypeAlias = Callable[[int, np.random.Generator], Array]


class Rows(ABC):
    """`usable` marks the rows of a user's table that can be predicted, which `data` holds, and
    `index` labels them all. Results are of this `kind`. After `predictive`, `on_mesh` is the part
    of each variance that the solver gave."""

    posterior: LatentPosterior
    response: ObservationModel
    kind: str
    index: pd.Index
    usable: Array
    data: pd.DataFrame
    on_mesh: Array

    @abstractmethod
    def at(self, rows: Array) -> Self:
        """With only these positions in `data` still usable."""

    @abstractmethod
    def predictive(self) -> Predictive: ...

    @abstractmethod
    def sampler(self, component: int, paired: bool) -> tuple[Draw, int]:
        """A function for joint draws (size, len(data)), and the numbers that one holds. If they are
        `paired`, half of them mirror the others' η about its mean."""

    @abstractmethod
    def sketch(self, sample: Array, like: Array) -> Predictive:
        """A cheaper `predictive`: each row has its own mean, and the sd of the one at its position
        `like` in the `sample` of rows."""

    def summed(self, weights: Sparse) -> Mixture | None:
        """The sums with these weights (sums, len(data)), if they are linear in η."""
        return None

    def known(self) -> tuple[Array, Array]:
        """The rows at which an exact interpolator has no doubt, and its values there."""
        return np.zeros(0, int), np.zeros(0)

    def batches(
        self, size: int, rng: np.random.Generator, *, paired: bool = False
    ) -> Iterator[tuple[Array, Array]]:
        """Joint draws, a few at a time, with their positions among all."""
        weights = self.posterior.weights
        components = rng.choice(len(weights), size, p=weights)
        for k in np.unique(components) if len(self.data) else ():
            draw, length = self.sampler(k, paired)
            chosen = np.flatnonzero(components == k)
            for batch in batches(len(chosen), length * 4 if paired else length // 4):
                yield chosen[batch], draw(len(chosen[batch]), rng)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Joint draws, as (size, len(data))."""
        draws = np.empty((size, len(self.data)))
        for positions, some in self.batches(size, rng):
            draws[positions] = some
        return draws

    def survival(self, limits: Array, rng: np.random.Generator) -> Array:
        chances = self.predictive().survival(limits, self.kind, rng)
        rows, values = self.known()
        chances[rows] = values > limits[rows]
        return chances

    def scored(self, level: float, rng: np.random.Generator) -> tuple[Array, Facts]:
        """The rows' own observations, and what their scores need."""
        y, columns = self.response.observations(self.data)
        predictive = self.predictive()
        predictive.columns = columns
        return y, predictive.observation(level, rng, y)

    def _facts_of(self, predictive: Predictive, level: float, rng: np.random.Generator) -> Facts:
        if self.kind == "observation":
            return predictive.observation(level, rng)
        return predictive.response(level) if self.kind == "response" else predictive.linear(level)

    def facts(self, level: float, rng: np.random.Generator, *, own_scale: bool) -> Facts:
        return self._facts_of(self.predictive(), level, rng)

    def table(
        self, level: float, rng: np.random.Generator, *, own_scale: bool = False
    ) -> pd.DataFrame:
        """Predictions on the caller's index, with NaN in the rows that could not be predicted. With
        `own_scale`, the η of a transformed response is transformed back."""
        facts = self.facts(level, rng, own_scale=own_scale)
        if type(self.response.likelihood.transformed) is not Transformed:
            facts.pop("median", None)
        values = np.full((len(self.usable), len(facts)), np.nan)
        values[self.usable] = np.column_stack(list(facts.values()))
        simulated = np.full(len(values), np.nan)
        simulated[self.usable] = self.on_mesh
        return self.posterior.with_error(pd.DataFrame(values, self.index, list(facts)), simulated)

"""The linear algebra of a model that no parameter changes."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from femspde._errors import InputError
from femspde._types import Array, Params, Sparse
from femspde.fields import Block
from femspde.inference._latent import LatentModel, LinearPredictor
from femspde.linalg import Gram, KroneckerSum, System, analyse

_KEPT_ASSEMBLIES = 3


def _beside(sums: Sparse, null_rows: Sparse) -> Sparse:
    """Combinations of the `null_rows` that, with the `sums`, have the same span and volume."""
    shares = np.linalg.solve((null_rows @ null_rows.T).toarray(), (null_rows @ sums.T).toarray()).T
    others = null_space(shares).T
    _, log_volume = np.linalg.slogdet(np.vstack([shares, others]))
    return sparse.csr_array(others * np.exp(-log_volume / len(others))) @ null_rows


class Assembly:
    """The design A, the constraints on x, and the analysis of P = Q + AᵀWA, for blocks in one form.

    `constraints` holds, for each block that has any, the rows (k, its weights) that are zero.
    """

    def __init__(self, model: LatentModel, blocks: Mapping[str, Block]) -> None:
        self.model = model
        self.blocks = blocks
        usual = blocks == model.resolved(model.given, ())
        self.predictor = (
            model.predictor if usual else LinearPredictor(model.responses, blocks, model.loadings)
        )
        self.constraints = {
            name: block.sum_rows()
            for name, block in blocks.items()
            if model.effects[name].sum_to_zero or block.null_rows is not None
        }
        self.quadratic = all(r.likelihood.quadratic for r in model.responses.values())

    @property
    def coefficient_precisions(self) -> list[KroneckerSum]:
        return [r.coefficients.precision for r in self.model.responses.values() if r.formula.names]

    @cached_property
    def flat_rows(self) -> Sparse:
        """All that has a flat prior, as rows over x: coefficients, and the likes of the slope of a
        second-order random walk."""
        predictor = self.predictor
        of_blocks = [
            predictor.placed(predictor.parts[name], _beside(self.constraints[name], null_rows))
            for name, block in self.blocks.items()
            if (null_rows := block.null_rows) is not None
            and null_rows.shape[0] > self.constraints[name].shape[0]
        ]
        return sparse.vstack([predictor.flat_rows, *of_blocks], format="csr")

    @cached_property
    def system(self) -> System:
        layouts = [block.layout for block in self.blocks.values()]
        layouts += [precision.layout for precision in self.coefficient_precisions]
        return analyse(layouts, self.predictor.unloaded_design, self.model.solver)

    def require_solvable(self) -> None:
        plain = self.quadratic and self.blocks and not self.constraints
        if not plain and not self.system.has_logdet:
            raise InputError(
                f"The {self.system.name} solver needs a field, Gaussian noise and no constraints."
            )

    @property
    def streams(self) -> bool:
        """Whether the likelihood needs no stored factor."""
        return self.quadratic and not self.constraints and self.system.can_stream

    def gram(self, design: Sparse, weights: Array) -> Gram:
        """AᵀWA. Where each response has one weight, a new noise level only rescales its AᵀA."""
        by_response = [weights[rows] for rows in self.predictor.rows.values()]
        if not self.quadratic or self.model.loadings or any(map(np.ptp, by_response)):
            return self.system.gram(design, weights)
        first, *others = (g * w[0] for g, w in zip(self.unit_grams, by_response, strict=True))
        return sum(others, first)

    @cached_property
    def unit_grams(self) -> list[Gram]:
        """AᵀA of each response."""
        design = self.predictor.unloaded_design
        rows = list(self.predictor.rows.values())
        pieces = [design] if len(rows) == 1 else [design[own] for own in rows]
        return [self.system.gram(piece, np.ones(piece.shape[0])) for piece in pieces]


class Assemblies:
    """A model, with its last few assemblies. It has several only while ν passes a whole α."""

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        self._kept: dict[tuple[Block, ...], Assembly] = {}

    def __reduce__(self) -> tuple[type, tuple[LatentModel]]:
        return Assemblies, (self.model,)  # a worker assembles faster than it would receive

    def at(self, params: Params, moving: Sequence[str] = ()) -> Assembly:
        """The assembly that suits these values, while those in `moving` vary."""
        blocks = self.model.resolved(params, moving)
        key = tuple(blocks.values())
        if key not in self._kept:
            self._kept = dict(list(self._kept.items())[1 - _KEPT_ASSEMBLIES :])
            self._kept[key] = Assembly(self.model, blocks)
        return self._kept[key]

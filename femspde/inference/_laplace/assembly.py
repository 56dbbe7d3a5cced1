"""The linear algebra of a model that no parameter changes."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from femspde._errors import InputError
from femspde._types import Array, Params, Sparse
from femspde.fields import AtSites, Block, EstimatedPrecision, PrecisionFactor
from femspde.inference._latent import LatentModel, LinearPredictor
from femspde.linalg import (
    AT_SITES,
    Effort,
    Gram,
    KroneckerSum,
    System,
    analyse,
    may_use_sites,
    prefers_sites,
)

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
    The `whole` x has every block's weights. That of the `predictor`, which is the one solved for,
    has only what the data see of the blocks in `at_sites`.
    """

    def __init__(self, model: LatentModel, blocks: Mapping[str, Block]) -> None:
        self.model = model
        self.blocks = blocks
        usual = blocks == model.resolved(model.given, ())
        self.whole = (
            model.predictor if usual else LinearPredictor(model.responses, blocks, model.loadings)
        )
        self.constraints = {
            name: block.sum_rows()
            for name, block in blocks.items()
            if model.effects[name].sum_to_zero or block.null_rows is not None
        }
        self.quadratic = all(r.likelihood.quadratic for r in model.responses.values())

    @cached_property
    def at_sites(self) -> dict[str, AtSites]:
        """The blocks whose mesh is eliminated, if that is asked for or cheapest."""
        whole = self.whole
        forms = {
            name: form
            for name, block in self.blocks.items()
            if name not in self.constraints and (form := block.separable) is not None
        }
        repeated = [name for name, form in forms.items() if form.matrices[0].shape[0] > 1]
        tangled = [n for n, b in self.blocks.items() if b.layout.temporal and n not in forms]
        if not may_use_sites(self.model.solver, repeated, tangled):
            return {}
        found = {
            name: AtSites(self.blocks[name], form, whole.unloaded_design[:, whole.parts[name]])
            for name, form in forms.items()
        }
        found = {name: sites for name, sites in found.items() if sites.most}
        shapes = [(found[n].time, found[n].most) if n in found else None for n in self.blocks]
        layouts = [block.layout for block in self.blocks.values()]
        return found if prefers_sites(self.model.solver, layouts, shapes) else {}

    def rounding_advice(self, params: Params) -> list[str]:
        """At its sites, a block keeps space and time apart, and needs none."""
        return [
            f"{name!r}: {message}"
            for name, nodes in self.model.touched.items()
            for message in self.blocks[name].rounding_advice(self.model.local(name, params), nodes)
            if name not in self.at_sites
        ]

    @cached_property
    def solved(self) -> dict[str, Block | AtSites]:
        """The blocks as the solver has them."""
        return {**self.blocks, **self.at_sites}

    @cached_property
    def predictor(self) -> LinearPredictor:
        designs = {name: sites.design() for name, sites in self.at_sites.items()}
        return self.whole.replacing(designs) if designs else self.whole

    def as_start(self, x: Array | None) -> Array | None:
        """An earlier mode in the solver's terms, if it belongs to this assembly."""
        if x is not None and self.at_sites and len(x) == self.whole.size:
            *pieces, coefficients = np.split(x, [part.stop for part in self.whole.parts.values()])
            pairs = zip(self.blocks, pieces, strict=True)
            pieces = [self.at_sites[n].seen(own) if n in self.at_sites else own for n, own in pairs]
            return np.concatenate([*pieces, coefficients])
        return x if x is not None and len(x) == self.predictor.size else None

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
        layouts = [block.layout for block in self.solved.values()]
        layouts += [precision.layout for precision in self.coefficient_precisions]
        option = AT_SITES if self.at_sites else self.model.solver
        return analyse(layouts, self.predictor.unloaded_design, option)

    @cached_property
    def _prior_systems(self) -> dict[str, System]:
        """Those of the blocks whose log det Q is estimated too, where log det P is."""
        return {
            name: analyse([b.layout], sparse.csr_array((0, b.layout.size)), self.model.solver)
            for name, b in self.blocks.items()
            if b.needs_dense_modes and self.system.probes
        }

    def prior_factor(self, name: str, params: Params, effort: Effort) -> PrecisionFactor:
        local = self.model.local(name, params)
        if name not in self._prior_systems:
            return self.solved[name].factor(local)
        system = self._prior_systems[name].with_effort(
            Effort(effort.probes or self.system.probes, True)
        )
        return EstimatedPrecision(self.blocks[name], local, system)

    def require_solvable(self) -> None:
        system = self.system
        plain = self.quadratic and self.blocks and not self.constraints
        if not plain and not system.has_logdet:
            raise InputError(
                f"The {system.name} solver needs a field, Gaussian noise and no constraints."
            )
        if system.probes and not self.quadratic:
            raise InputError(
                f"The {system.name} solver needs Gaussian noise. For other families, solver='auto' "
                "takes any mesh with a separable field at up to about a thousand sites."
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

"""The linear predictor, η = offset + A x, and where each part of x and of η lies."""

import copy
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from femspde._types import Array, Params, Sparse
from femspde.fields import Block
from femspde.inference._latent.observations import ObservationModel
from femspde.inference._latent.selection import Selection
from femspde.inference._latent.support import OneTable, Support
from femspde.linalg import ROW_CHUNK


def _slices(sizes: Mapping[str, int], start: int = 0) -> dict[str, slice]:
    ends = start + np.cumsum([0, *sizes.values()])
    return {name: slice(int(ends[k]), int(ends[k + 1])) for k, name in enumerate(sizes)}


def _arranged(
    weights: Mapping[str, int], responses: Mapping[str, ObservationModel]
) -> tuple[dict[str, slice], dict[str, slice], int]:
    """Where blocks of these sizes lie in x, where the coefficients do, and its size."""
    coefficients = {prefix: len(r.formula.names) for prefix, r in responses.items()}
    start = sum(weights.values())
    return _slices(weights), _slices(coefficients, start), start + sum(coefficients.values())


def _compact(matrix: Sparse) -> Sparse:
    """In compressed rows, with short indices where they suffice."""
    matrix = sparse.csr_array(matrix)
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


class LinearPredictor:
    """x is (size,): the blocks' weights at `parts`, then the responses' `coefficient_parts`. η and
    `offset` are (n_rows,), with the responses at `rows`. The design A is (n_rows, size).

    Only the `loadings` make A depend on the parameters: {(response, block): the name of the
    parameter that multiplies the block in that response}. `touched` holds the mesh nodes that have
    data, by block.
    """

    def __init__(
        self,
        responses: Mapping[str, ObservationModel],
        blocks: Mapping[str, Block],
        loadings: Mapping[tuple[str, str], str],
    ) -> None:
        self.responses = responses
        self.blocks = blocks
        self.loadings = loadings
        weights = {name: block.layout.size for name, block in blocks.items()}
        self.parts, self.coefficient_parts, self.size = _arranged(weights, responses)
        self.rows = _slices({prefix: len(r.y) for prefix, r in responses.items()})

        self.touched: dict[str, Array] = {}
        chunks = [
            self.unloaded(prefix, r.data.iloc[start : start + ROW_CHUNK], r.support, self.touched)
            for prefix, r in responses.items()
            for start in range(0, len(r.y), ROW_CHUNK)
        ]
        self.offset = np.concatenate([offset for _, offset in chunks])
        self.unloaded_design = _compact(sparse.vstack([rows for rows, _ in chunks], format="csr"))
        self.unloaded_design.sort_indices()

    def replacing(self, designs: Mapping[str, Sparse]) -> "LinearPredictor":
        """The same η over other weights of some blocks. It serves the data, and no new rows."""
        design = self.unloaded_design
        pieces = {n: designs[n] if n in designs else design[:, p] for n, p in self.parts.items()}
        coefficients = [design[:, part] for part in self.coefficient_parts.values()]
        other = copy.copy(self)
        vars(other).pop("flat_rows", None)
        weights = {name: piece.shape[1] for name, piece in pieces.items()}
        other.parts, other.coefficient_parts, other.size = _arranged(weights, self.responses)
        stacked = sparse.hstack([*map(_compact, pieces.values()), *coefficients], format="csr")
        other.unloaded_design = _compact(stacked)
        other.unloaded_design.sort_indices()
        return other

    def unloaded(
        self,
        prefix: str,
        data: pd.DataFrame,
        support: Support,
        touched: dict[str, Array] | None = None,
        only: Selection | None = None,
    ) -> tuple[Sparse, Array]:
        """A with all loadings at 1, and the offset, for any rows of a response. Their nodes are
        added to `touched`. With `only` some terms, the others and the model's offset are zero."""
        response = self.responses[prefix]
        support = OneTable(**vars(support))
        pieces = []
        for name, block in self.blocks.items():
            effect = response.effects.get(name)
            if effect is None or (only is not None and name not in only.blocks):
                pieces.append(sparse.csr_array((len(data), block.layout.size)))
                continue
            rows = effect.node_rows(block, data, support)
            if touched is not None and block.mesh is not None:
                nodes = np.flatnonzero(np.bincount(rows.indices % block.mesh.n_nodes))
                touched[name] = np.union1d(touched[name], nodes) if name in touched else nodes
            rows = block.weights_at(rows)
            multiplier = effect.multiplier(data)
            pieces.append(rows if multiplier is None else sparse.diags_array(multiplier) @ rows)
        covariates = response.formula.covariates_at(
            data if only is None else only.for_formula(data)
        )
        if only is not None:
            covariates = (covariates - only.origin) * only.coefficients
        for other, part in self.coefficient_parts.items():
            if other == prefix:
                pieces.append(sparse.csr_array(covariates @ response.coefficients.basis))
            else:
                pieces.append(sparse.csr_array((len(data), part.stop - part.start)))
        design = sparse.hstack([_compact(piece) for piece in pieces], format="csr")
        if support.total:
            design = sparse.diags_array(response.measures(data, support)) @ design
        return _compact(design), response.known_part(covariates, data, support, only is None)

    def means(
        self, prefix: str, data: pd.DataFrame, support: Support, x: Array, params: Params
    ) -> Array:
        """offset + A x for any rows of a response, without forming A."""
        response = self.responses[prefix]
        support = OneTable(**vars(support))
        covariates = response.formula.covariates_at(data)
        eta = covariates @ (response.coefficients.basis @ x[self.coefficient_parts[prefix]])
        for name, effect in response.effects.items():
            block, weights = self.blocks[name], x[self.parts[name]]
            values = weights if block.node_map is None else block.node_map @ weights
            own = effect.node_rows(block, data, support) @ values
            own *= 1 if (multiplier := effect.multiplier(data)) is None else multiplier
            eta += own * params.get(self.loadings.get((prefix, name), ""), 1.0)
        eta *= response.measures(data, support) if support.total else 1
        return eta + response.known_part(covariates, data, support)

    def loaded(self, prefix: str, design: Sparse, params: Params) -> Sparse:
        """Rows of one response, with its shared blocks multiplied by their loadings."""
        if not self.loadings:
            return design
        factors = np.ones(self.size)
        for (response, name), parameter in self.loadings.items():
            if response == prefix:
                factors[self.parts[name]] = params[parameter]
        entries = (design.data * factors[design.indices], design.indices, design.indptr)
        return sparse.csr_array(entries, shape=design.shape)

    def design(self, params: Params) -> Sparse:
        if not self.loadings:
            return self.unloaded_design
        pieces = [
            self.loaded(prefix, self.unloaded_design[rows], params)
            for prefix, rows in self.rows.items()
        ]
        return sparse.vstack(pieces, format="csr")

    def design_derivative(self, prefix: str, name: str) -> Sparse:
        """∂A/∂loading, for one response's share of a block."""
        rows = np.zeros(len(self.offset))
        rows[self.rows[prefix]] = 1
        columns = np.zeros(self.size)
        columns[self.parts[name]] = 1
        picked = sparse.diags_array(rows) @ self.unloaded_design @ sparse.diags_array(columns)
        return sparse.csr_array(picked)

    def placed(self, part: slice, rows: Sparse) -> Sparse:
        """Rows over one part of x, as rows over all of it."""
        rows = sparse.csr_array(rows)
        entries = (rows.data, rows.indices + part.start, rows.indptr)
        return sparse.csr_array(entries, (rows.shape[0], self.size))

    @cached_property
    def flat_rows(self) -> Sparse:
        """The coefficients with a flat prior, as rows over x."""
        pieces = [
            self.placed(self.coefficient_parts[prefix], r.coefficients.flat_basis)
            for prefix, r in self.responses.items()
        ]
        return sparse.vstack(pieces, format="csr")

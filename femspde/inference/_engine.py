"""The linear algebra of a model that no parameter changes: η = offset + A x, and P's pattern.

x stacks the fields' weights, then each response's coefficients.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from femspde._types import Array, Params, Sparse
from femspde.fields._field import Field
from femspde.inference._support import Support
from femspde.linalg import ROW_CHUNK, System, analyse

if TYPE_CHECKING:
    from femspde.inference._structure import Structure


def _slices(sizes: Mapping[str, int], start: int = 0) -> dict[str, slice]:
    ends = start + np.cumsum([0, *sizes.values()])
    return {name: slice(int(ends[k]), int(ends[k + 1])) for k, name in enumerate(sizes)}


def _compact(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_array(matrix)
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = (
            a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr)
        )
    return matrix


class Engine:
    def __init__(self, structure: "Structure", fields: Mapping[str, Field]) -> None:
        self.structure, self.fields, self.responses = structure, fields, structure.responses
        self.parts = _slices({name: field._layout.size for name, field in fields.items()})
        sizes = {prefix: len(r.formula.names) for prefix, r in self.responses.items()}
        weights = sum(field._layout.size for field in fields.values())
        self.coefficient_parts = _slices(sizes, weights)
        self.size = weights + sum(sizes.values())
        self.rows = _slices({prefix: len(r.y) for prefix, r in self.responses.items()})

        self.touched: dict[str, Array] = {}  # the mesh nodes that have data
        blocks = [
            self._unscaled(prefix, r.data.iloc[start : start + ROW_CHUNK], r.support, self.touched)
            for prefix, r in self.responses.items()
            for start in range(0, len(r.y), ROW_CHUNK)
        ]
        self.offset = np.concatenate([offset for _, offset in blocks])
        self._design = _compact(sparse.vstack([matrix for matrix, _ in blocks], format="csr"))
        self._design.sort_indices()

    def _unscaled(
        self, prefix: str, data: pd.DataFrame, support: Support, touched: dict[str, Array] | None
    ) -> tuple[Sparse, Array]:
        response, blocks = self.responses[prefix], []
        for name, field in self.fields.items():
            term = response.terms.get(name)
            if term is None:
                blocks.append(sparse.csr_array((len(data), field._layout.size)))
                continue
            rows = term._node_rows(field, data, support)
            if touched is not None and hasattr(field, "_mesh"):
                seen = np.append(
                    touched.get(name, rows.indices[:0]), rows.indices % field.mesh.n_nodes
                )
                touched[name] = np.flatnonzero(np.bincount(seen))
            rows, multiplier = field._weights_at(rows), term._multiplier(data)
            blocks.append(rows if multiplier is None else sparse.diags_array(multiplier) @ rows)
        covariates = response.formula.design(data)
        for other, part in self.coefficient_parts.items():
            shape = (len(data), part.stop - part.start)
            blocks.append(
                sparse.csr_array(
                    covariates @ response.coefficients.basis if other == prefix else shape
                )
            )
        matrix = sparse.hstack([_compact(block) for block in blocks], format="csr")
        offset = covariates @ response.coefficients.centre
        if support.total:
            measures = response.measures(data, support)
            matrix = sparse.diags_array(measures) @ matrix
            offset = offset * measures
        return _compact(matrix), offset + response.offsets(data)

    def design_at(self, prefix: str, data: pd.DataFrame, support: Support) -> tuple[Sparse, Array]:
        """A and the offset for new rows of a response, before `scaled`."""
        return self._unscaled(prefix, data, support, None)

    def scaled(self, prefix: str, matrix: Sparse, params: Params) -> Sparse:
        """Rows of one response, with its shared fields multiplied by their scales."""
        factors = np.ones(self.size)
        for (scaled, name), parameter in self.structure.scales.items():
            if scaled == prefix:
                factors[self.parts[name]] = params[parameter]
        entries = (matrix.data * factors[matrix.indices], matrix.indices, matrix.indptr)
        return sparse.csr_array(entries, shape=matrix.shape)

    def design(self, params: Params) -> Sparse:
        if not self.structure.scales:
            return self._design
        blocks = [
            self.scaled(prefix, self._design[rows], params) for prefix, rows in self.rows.items()
        ]
        return sparse.vstack(blocks, format="csr")

    def design_derivative(self, prefix: str, name: str) -> Sparse:
        """∂A/∂scale, for one response's share of a field."""
        rows, columns = np.zeros(len(self.offset)), np.zeros(self.size)
        rows[self.rows[prefix]] = columns[self.parts[name]] = 1
        return sparse.csr_array(
            sparse.diags_array(rows) @ self._design @ sparse.diags_array(columns)
        )

    def placed(self, part: slice, rows: Sparse) -> Sparse:
        """Rows over one part of x, as rows over all of it."""
        rows = sparse.csr_array(rows)
        return sparse.csr_array(
            (rows.data, rows.indices + part.start, rows.indptr), (rows.shape[0], self.size)
        )

    @cached_property
    def coefficient_priors(self) -> list[Any]:
        return [r.coefficients.precision for r in self.responses.values() if r.formula.names]

    @cached_property
    def system(self) -> System:
        layouts = [field._layout for field in self.fields.values()]
        layouts += [prior.layout for prior in self.coefficient_priors]
        return analyse(layouts, self._design, self.structure.solver)

    @cached_property
    def sums(self) -> dict[str, Sparse]:
        """The constraints of each field that has any."""
        return {
            name: field._sums()
            for name, field in self.fields.items()
            if self.structure.terms[name]._sum_to_zero or field._null_rows is not None
        }

    @cached_property
    def flat_rows(self) -> Sparse:
        """The coefficients with a flat prior, as rows over x."""
        blocks = [
            self.placed(self.coefficient_parts[prefix], r.coefficients.basis[r.coefficients.flat])
            for prefix, r in self.responses.items()
        ]
        return sparse.vstack(blocks, format="csr")

    @property
    def quadratic(self) -> bool:
        return all(response.family._quadratic for response in self.responses.values())

    @property
    def streams(self) -> bool:
        """Whether the likelihood needs no stored factor."""
        return self.quadratic and not self.sums and self.solver_name == "banded"

    @property
    def solver_name(self) -> str:
        return self.system.name

    @cached_property
    def _unit_grams(self) -> list[Any] | None:
        """AᵀA of each response, where a new noise level only rescales it."""
        if (
            not self.quadratic
            or self.structure.scales
            or any(r.columns for r in self.responses.values())
        ):
            return None
        blocks = (
            [self._design]
            if len(self.rows) == 1
            else [self._design[rows] for rows in self.rows.values()]
        )
        return [self.system.gram(block, np.ones(block.shape[0])) for block in blocks]

    def gram(self, design: Sparse, weights: Array) -> Any:
        if self._unit_grams is None:
            return self.system.gram(design, weights)
        first, *others = (
            g * weights[rows.start]
            for g, rows in zip(self._unit_grams, self.rows.values(), strict=True)
        )
        return sum(others, first)

"""A basis of time in which a space-time precision nearly falls apart into spatial problems.

Its first columns span the lasting terms' multipliers, such as 1, cos and sin. The others make both
the prior's matrix in time and the data's weight at each time diagonal: they are cosines where the
steps are equal and the stations report alike throughout.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh, null_space

from femspde._types import Array, Sparse
from femspde.linalg._factor import NotPositiveDefiniteError
from femspde.linalg._kronecker import KroneckerSum

GROUP_RATIO = 1.4  # frequencies whose weights are within this factor share a spatial factor
_MOST_MULTIPLIERS = 7
_OF_TIME_ALONE = 1e-10  # the share of a multiplier's variance that may lie within times
_NEW = 1e-6  # the part of a multiplier that the others must leave
_EMPTY = 1e-14  # of the greatest weight of a time
_TIE_BREAK = 1e-3  # which sorts the times without data
_NO_WEIGHT = 1e-6  # of the mean


def multipliers(in_time: Sparse, lasting: Sequence[Array]) -> Array:
    """An orthonormal basis (times, m) of the constant and of each lasting term's multiplier that is
    a function of time. `in_time` (n_rows, times) has each row's weights on the knots, and `lasting`
    the rows' sums over each such term."""
    squares = in_time.multiply(in_time)
    weights = squares.sum(axis=0)
    found = [np.ones(in_time.shape[1])]
    for sums in lasting:
        by_time = in_time.T @ sums / np.maximum(in_time.sum(axis=0), 1e-300)
        if np.sum((in_time @ by_time - sums) ** 2) <= _OF_TIME_ALONE * (sums @ sums):
            found.append(by_time)
    root = np.sqrt(weights / weights.sum())
    basis = np.zeros((len(root), 0))
    for column in found:
        size = np.linalg.norm(root * column)
        for _ in range(2):  # once more, for what rounding leaves
            column = column - basis @ (basis.T @ (root**2 * column))
        left = np.linalg.norm(root * column)
        if left > _NEW * size and basis.shape[1] < _MOST_MULTIPLIERS:
            basis = np.column_stack([basis, column / left])
    return basis / np.sqrt(len(root))


def _in_time(precisions: Sequence[KroneckerSum], *, smooth: bool) -> Array:
    """The matrix in time of a pattern that is constant in space, or of a single node's."""
    matrices = []
    for precision in precisions:
        layout = precision.layout
        entries = smooth | (layout.space.rows == layout.space.columns)
        matrix = layout.time.matrix(layout.weights @ (precision.values @ entries)).toarray()
        matrices.append((matrix + matrix.T) / (2 * matrix.diagonal().mean()))
    return np.mean(matrices, axis=0)


class TimeBasis:
    """`vectors` is (times, times): the `lasting` columns, and then the frequencies, of which each
    slice in `groups` shares a factor. `weights` are the data's at each time."""

    def __init__(self, precisions: Sequence[KroneckerSum], weights: Array, lasting: Array) -> None:
        smooth = _in_time(precisions, smooth=True)
        rough = _in_time(precisions, smooth=False)
        prior = (smooth + rough) / 2
        weights = weights / (weights.mean() or 1)
        # Where there are no data, the multipliers go on as the field itself would.
        empty = weights <= _EMPTY * weights.max()
        self.lasting = lasting.copy()
        try:
            pull = prior[np.ix_(empty, ~empty)] @ lasting[~empty]
            self.lasting[empty] = -np.linalg.solve(prior[np.ix_(empty, empty)], pull)
            rest = null_space(lasting.T * weights) if lasting.size else np.eye(len(weights))
            data = np.diag(weights)
            pencil = (
                rest.T @ matrix @ rest for matrix in (data + _TIE_BREAK * rough, data + prior)
            )
            frequencies = rest @ eigh(*pencil)[1] if rest.size else rest
        except np.linalg.LinAlgError:
            raise NotPositiveDefiniteError from None
        signs = np.sign(np.sin(np.arange(len(weights)) ** 2.0 + 1) @ frequencies)
        frequencies *= np.where(signs < 0, -1, 1) / np.linalg.norm(frequencies, axis=0)
        self.vectors = np.hstack([self.lasting, frequencies])
        self.inverse = np.linalg.inv(self.vectors)
        self.logdet = float(np.linalg.slogdet(self.vectors)[1])

        sizes = [
            np.sum(frequencies * (matrix @ frequencies), 0) for matrix in (smooth, rough, data)
        ]
        features = np.log(np.abs(sizes) + np.array([[0], [0], [_NO_WEIGHT]])).T
        starts = [lasting.shape[1] + start for start in _group_starts(features)]
        self.groups = [slice(*ends) for ends in pairwise([*starts, len(weights)])]

    def means(self, group: slice, rows: Array, columns: Array) -> Array:
        """The mean of v[row] v[column] over a group's vectors v."""
        own = self.vectors[:, group]
        return np.mean(own[rows] * own[columns], axis=1)


def _group_starts(features: Array) -> list[int]:
    starts: list[int] = []
    for k in range(len(features)):
        if not starts or np.ptp(features[starts[-1] : k + 1], axis=0).max() > np.log(GROUP_RATIO):
            starts.append(k)
    return starts

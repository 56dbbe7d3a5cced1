"""Joint draws of sums over very many rows.

The draws of a large group are made at a systematic sample of its rows, which runs through them in
space and takes each in proportion to its expected share. A few draws first find a sample whose two
halves agree. Draws come in mirrored pairs, which halves the solves.
"""

import numpy as np
from scipy import sparse

from femspde._errors import InputError
from femspde._types import Array, Sparse
from femspde.inference._prediction.joint import Rows
from femspde.inference._prediction.predictive import Predictive

_MOST_ROWS = 100_000  # that each get their own variance
_RUNS = 2000  # in a group
_FIRST_SAMPLE = 1000  # rows of a group
_GROWTH = 3
_TRIAL_DRAWS = 60
_SAMPLING_NOISE = 0.02  # the share of a sum's variance that sampling the rows may add
_WILD_SD = 3.0  # of a logarithm; the mean is then 90 times the median, and draws miss it
_NOTICED = 0.05  # the share of a mean that such rows may make up in silence
_VAST = 1e290
_BITS = 8  # of each coordinate, in the order through space


def _through_space(rows: Rows) -> Array:
    """Each row's place on a Z-shaped curve, as a share of its length."""
    places = np.zeros(len(rows.data))
    coords = [name for name in rows.response.support.coords if name in rows.data][:2]
    spread = np.array([int(f"{k:b}", 4) for k in range(2**_BITS)])
    for axis, name in enumerate(coords):
        x = np.nan_to_num(rows.data[name].to_numpy(float))
        cells = ((x - x.min()) / (np.ptp(x) or 1.0) * (2**_BITS - 1)).astype(int)
        places += spread[cells] << axis
    return places / 4**_BITS


class Sums:
    """Σ weights · value in each group, for these `rows`. With `places`, also Σ weights · places ·
    value, and the result is their ratio."""

    def __init__(self, rows: Rows, groups: Array, weights: Array, places: Array | None) -> None:
        self._rows = rows
        self._groups = groups
        self._counts = np.bincount(groups)
        self._order = np.argsort(groups + _through_space(rows), kind="stable")
        predictive = self._predictive()
        self._wild = np.zeros(len(groups), bool)
        if rows.kind != "latent" and predictive.is_exponential:
            self._wild = predictive.latent.sds.max(axis=0) > _WILD_SD
        with np.errstate(over="ignore", invalid="ignore"):
            self._expected = np.nan_to_num(predictive.mean(rows.kind), nan=_VAST, posinf=_VAST)
            # Draws are counted from these, and would be lost in the rounding of a vast mean.
            medians = np.minimum(np.exp(predictive.latent.mean), self._expected)
        stations, values = rows.known()
        self._expected[stations] = values
        self._typical = typical = np.where(self._wild, medians, self._expected)
        self._factors = np.array([weights] if places is None else [weights, weights * places])
        self._sums = np.array([np.bincount(groups, own * typical) for own in self._factors])
        # Half of the sample follows the weights alone, since a row's mean may be near zero.
        self._shares = self._normalised(np.abs(weights * typical)) / 2
        self._shares += self._normalised(np.abs(weights)) / 2
        self._running = np.cumsum(self._shares[self._order])

    def runaways(self) -> Array:
        """The rows that are so uncertain that their means distort their group's."""
        parts = np.abs(self._factors[0] * self._expected)
        excess = np.bincount(self._groups, parts - np.abs(self._factors[0] * self._typical))
        return self._wild & (excess > _NOTICED * np.bincount(self._groups, parts))[self._groups]

    def means(self, rng: np.random.Generator) -> Array:
        """Each group's sum. What a sketch misses of it is measured on a sample."""
        sums = np.bincount(self._groups, self._factors[0] * self._expected)
        if len(self._groups) <= _MOST_ROWS:
            return sums
        groups = np.arange(len(self._counts))
        first, second = self._halves(groups, np.full(len(groups), 2 * _RUNS), rng)
        used = np.union1d(first.indices, second.indices)
        with np.errstate(over="ignore", invalid="ignore"):
            missed = self._rows.at(used).predictive().mean(self._rows.kind) - self._expected[used]
        missed[self._wild[used] | ~np.isfinite(missed)] = 0
        return sums + (first + second)[:, used] @ (self._factors[0, used] * missed) / 2

    def _predictive(self) -> Predictive:
        """Of very many rows, each short run through space shares the sd of its middle one."""
        if len(self._groups) <= _MOST_ROWS:
            return self._rows.predictive()
        groups = self._groups[self._order]
        ranks = np.arange(len(groups)) - (np.cumsum(self._counts) - self._counts)[groups]
        lengths = np.maximum(self._counts // _RUNS, 1)
        starts = np.flatnonzero(ranks % lengths[groups] == 0)
        sizes = np.diff(starts, append=len(groups))
        like = np.empty(len(groups), int)
        like[self._order] = np.repeat(np.arange(len(starts)), sizes)
        return self._rows.sketch(self._order[starts + sizes // 2], like)

    def _normalised(self, sizes: Array) -> Array:
        sums = np.bincount(self._groups, sizes)[self._groups]
        return np.where(
            sums > 0, sizes / np.where(sums > 0, sums, 1), 1 / self._counts[self._groups]
        )

    def _halves(self, groups: Array, counts: Array, rng: np.random.Generator) -> list[Sparse]:
        """For two samples, the matrices (groups, n_rows) of how many rows each one stands for.
        `counts` are the sizes of both together."""
        is_whole = self._counts[groups] <= counts
        whole = np.flatnonzero(np.isin(self._groups, groups[is_whole]))
        halves = [[(whole, np.ones(len(whole)))] for _ in range(2)]
        ends = np.cumsum(self._counts)
        for group, count in zip(groups[~is_whole], counts[~is_whole], strict=True):
            # Each group's shares add up to 1, so their running sum passes through its number.
            found = np.searchsorted(
                self._running, group + (np.arange(count) + rng.random()) / count
            )
            picked = self._order[np.clip(found, ends[group] - self._counts[group], ends[group] - 1)]
            for half, rows in zip(halves, (picked[::2], picked[1::2]), strict=True):
                half.append((rows, 1 / len(rows) / np.maximum(self._shares[rows], 1e-300)))
        shape = (len(self._counts), len(self._groups))
        joined = (map(np.concatenate, zip(*half, strict=True)) for half in halves)
        return [sparse.csr_array((n, (self._groups[r], r)), shape)[groups] for r, n in joined]

    def _by_halves(
        self, groups: Array, counts: Array, size: int, rng: np.random.Generator
    ) -> Array:
        """The sums, as (2 halves, 1 or 2, groups, size)."""
        halves = self._halves(groups, counts, rng)
        used = np.union1d(*(half.indices for half in halves))
        maps = [half[:, used] * own[used] for half in halves for own in self._factors]
        summing = sparse.vstack(maps, format="csr")
        sums = np.empty((summing.shape[0], size))
        for positions, draws in self._rows.at(used).batches(size, rng, paired=True):
            sums[:, positions] = summing @ draws.T
        sums -= (summing @ self._typical[used])[:, None]
        return sums.reshape(2, len(self._factors), -1, size) + self._sums[:, groups, None]

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """(size, groups)."""
        counts = np.full(len(self._counts), _FIRST_SAMPLE)
        unsettled = np.flatnonzero(self._counts > counts)
        while len(unsettled):
            first, second = map(
                _result, self._by_halves(unsettled, counts[unsettled], _TRIAL_DRAWS, rng)
            )
            noise = np.mean((first - second) ** 2, axis=1)
            unsettled = unsettled[noise > _SAMPLING_NOISE * np.var(first + second, axis=1)]
            counts[unsettled] *= _GROWTH
            unsettled = unsettled[self._counts[unsettled] > counts[unsettled]]
        return _result(self._by_halves(np.arange(len(counts)), counts, size, rng).mean(axis=0)).T


def _result(sums: Array) -> Array:
    if len(sums) == 1:
        return sums[0]
    if np.any(sums[0] <= 0):
        raise InputError("centre needs a response and weights whose total is surely positive.")
    return sums[1] / sums[0]

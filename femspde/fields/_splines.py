"""Quadratic B-splines in time (Lindgren, Bakka, Bolin, Krainski and Rue 2024, section 4.2).

There is one coefficient c for each step, and off a cycle one beyond each end. At a knot the value
u is interpolated between the two c beside it, and a share s of the way through a step it is

    (1 − s)² u + 2s(1 − s) c + s² u₊
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from femspde._types import Array, Sparse
from femspde.fields._times import TimeAxis

_MEAN_SHARE = 1 / 3  # of ∫u², that order 2 takes from the steps' means; it minimises the error
_ANGLES = np.geomspace(1e-7, np.pi, 600)  # frequency × step
_SHORTEST = 1e-3  # rate × step, at which next to no variance is lost
_GAUSS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18


def _scaled(factors: Array, rows: Sparse) -> Sparse:
    return sparse.diags_array(factors) @ rows


class SplineAxis(TimeAxis):
    """Knots between which a field is quadratic, and at which its slope is continuous."""

    @property
    def size(self) -> int:
        return len(self.knots) + (self.period is None)

    @cached_property
    def at_knots(self) -> Sparse:
        count = len(self.knots)
        picks = sparse.eye_array(self.size, format="csr")
        if self.period is None:
            # Any length outside spans the same splines. With none, a very short first or last
            # step would leave the precision to rounding.
            lengths = np.pad(self.steps, 1, "median")
            before, after = np.arange(count), np.arange(1, count + 1)
        else:
            lengths = self.steps
            before, after = np.roll(np.arange(count), 1), np.arange(count)
        shares = lengths[before] / (lengths[before] + lengths[after])
        return _scaled(1 - shares, picks[before]) + _scaled(shares, picks[after])

    @cached_property
    def _controls(self) -> tuple[Sparse, Sparse, Sparse]:
        """u, c and u₊ of each step, as rows over the coefficients."""
        steps = np.arange(len(self.steps))
        own = sparse.eye_array(self.size, format="csr")[steps + (self.period is None)]
        return self.at_knots[steps], own, self.at_knots[(steps + 1) % len(self.knots)]

    def _locate(self, days: Array) -> tuple[Array, Array]:
        """Each time's step, counted on through the turns of a cycle, and its share of that."""
        turns = np.zeros(len(days), int)
        if self.period is not None:
            turns = ((days - self.knots[0]) // self.period).astype(int)
            days = days - turns * self.period
        step = np.searchsorted(self.closed[1:-1], days, "right")
        shares = np.clip((days - self.closed[step]) / self.steps[step], 0, 1)
        return step + turns * len(self.steps), shares

    def _within(self, steps: Array, s: Array) -> Sparse:
        first, own, last = (rows[steps % len(self.steps)] for rows in self._controls)
        return _scaled((1 - s) ** 2, first) + _scaled(2 * s * (1 - s), own) + _scaled(s**2, last)

    def basis(self, days: Array) -> Sparse:
        return self._within(*self._locate(days))

    def integrals(self, starts: Array, ends: Array) -> Sparse:
        (first, entered), (last, left) = self._locate(starts), self._locate(ends)
        counts = last - first + 1
        owner = np.repeat(np.arange(len(starts)), counts)
        steps = np.arange(len(owner)) + (first - np.cumsum(counts) + counts)[owner]
        low = np.where(steps == first[owner], entered[owner], 0)
        high = np.where(steps == last[owner], left[owner], 1)
        lengths = (high - low) * self.steps[steps % len(self.steps)]
        summing = sparse.csr_array((lengths, (owner, np.arange(len(owner)))))
        means = (
            w * self._within(steps, low + s * (high - low)) for s, w in zip(*_GAUSS, strict=True)
        )
        return summing @ sum(means)

    def energy_matrices(self, order: int) -> dict[int, Sparse]:
        """Those of `_temporal.energy_matrices`, for the coefficients.

        Exact integrals would make a spline stiffer than the process, by its piecewise constant u″.
        So order 2 takes ∫u′² and a part of ∫u² from each step's mean, which makes up for half of
        that, and keeps the energy positive on any knots.
        """
        h = self.steps
        first, own, last = self._controls

        def squared(rows: Sparse) -> Sparse:
            return rows.T @ _scaled(h, rows)

        steps = np.arange(len(h))
        points = zip(*_GAUSS, strict=True)
        mass = sum(w * squared(self._within(steps, np.full(len(h), s))) for s, w in points)
        stiffness = squared(_scaled(1 / h, last - first))
        bend = _scaled(2 / h, first - 2 * own + last)  # the change of the slope over a step
        if order == 1:
            matrices = {0: mass, 2: stiffness + squared(bend) / 12}
        else:
            mass = (1 - _MEAN_SHARE) * mass + _MEAN_SHARE * squared((first + own + last) / 3)
            matrices = {0: mass, 2: 2 * stiffness, 4: squared(_scaled(1 / h, bend))}
        if self.period is not None:
            return matrices

        values = sparse.vstack([first[[0]], last[[-1]]])
        outward = _scaled(2 / h[[0, -1]], values - own[[0, -1]])
        matrices[1] = order * values.T @ values
        if order == 2:
            matrices[2] = matrices[2] + values.T @ outward + outward.T @ values
            matrices[3] = 2 * outward.T @ outward
        return matrices


def retained_variance(rate_times_step: Array, order: int) -> Array:
    """That of `_temporal`, at the knots, where it is least, from the energy's spectrum."""
    x = np.maximum(rate_times_step, _SHORTEST)[:, None]
    s = np.sin(_ANGLES / 2) ** 2
    mass = 1 - s + 2 * s**2 / 15
    if order == 1:
        energy = (x**2 * mass + 4 * s * (1 - 2 * s / 3)) / (2 * x)
    else:
        blended = (1 - _MEAN_SHARE) * mass + _MEAN_SHARE * (1 - 2 * s / 3) ** 2
        energy = (x**4 * blended + 8 * x**2 * s * (1 - s) + 16 * s**2) / (4 * x**3)
    integrand = _ANGLES * (1 - s) / energy
    return (integrand[:, 1:] + integrand[:, :-1]) @ np.diff(np.log(_ANGLES)) / (2 * np.pi)

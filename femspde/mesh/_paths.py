"""The geometry of a network, whose cells are paths that may bend between their two nodes."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Points, Sparse
from femspde.mesh._geometry import Geometry

if TYPE_CHECKING:
    from femspde.mesh._locate import Locator

LONGEST_ARC = 0.01  # degrees, of a straight piece of a line on the globe
DEPTH = 5e-5  # km; such a piece strays less far from its line
AT_A_BEND = 1e-6  # of a cell's length: a node this near a bend takes its place
_SHORTEST = 0.1  # of the longest cell beside it, for a cell in the matrices
_ROUNDS = 4  # of evening out, each of which reaches one cell deeper into a knot of short ones
_SHORTEST_PART = 0.5  # of the longest cell, for a connected part in the stiffness
_MISSES_SHOWN = 5


def rounding(points: Array) -> float:
    """A distance that is lost in the last digits of these coordinates."""
    return 64 * float(np.spacing(np.abs(points).max()))


class Network(Geometry):
    """`corners` holds the nodes and then the bends. `pieces` (n, 2) are the straight segments
    between corners, in order along each cell in turn, and `owners` has the cell of each.

    `lengths` are the cells' true ones. A point is on the network within `max_distance` of it.
    With a `radius`, the corners lie on that sphere, and users' points are (lon, lat).
    """

    def __init__(
        self, corners: Array, pieces: Array, n_nodes: int, radius: float | None, max_distance: float
    ) -> None:
        self.corners = _checks.points("corners", corners, (2,) if radius is None else (3,))
        self.pieces = pieces
        opens, closes = (pieces < n_nodes).T
        if not (
            np.array_equal(np.unique(pieces), np.arange(len(corners)))
            and opens[0]
            and np.array_equal(opens, np.roll(closes, 1))
            and np.array_equal(pieces[~opens, 0], pieces[~closes, 1])
            and self._steps.all()
        ):
            raise InputError("The network's segments do not lead from node to node in order.")
        cells = np.column_stack([pieces[opens, 0], pieces[closes, 1]]).astype(np.int32)
        super().__init__(self.corners[:n_nodes], cells)
        self.radius = radius
        if not max_distance >= 0:
            raise InputError(f"max_distance must be zero or positive, not {max_distance:g}.")
        self.max_distance = max_distance
        self.owners = np.cumsum(opens) - 1
        self._firsts = np.flatnonzero(opens)

    @property
    def _piece_spans(self) -> Array:
        return self.corners[self.pieces[:, 1]] - self.corners[self.pieces[:, 0]]

    @cached_property
    def _steps(self) -> Array:
        return np.linalg.norm(self._piece_spans, axis=1)

    @cached_property
    def lengths(self) -> Array:
        return np.add.reduceat(self._steps, self._firsts)

    @cached_property
    def shares(self) -> Array:
        """How far along its cell each piece starts and ends, from 0 to 1, as (n_pieces, 2)."""
        own = self._steps / self.lengths[self.owners]
        before = np.cumsum(own) - own
        starts = np.minimum(before - before[self._firsts][self.owners], 1)
        last = self.pieces[:, 1] < len(self.vertices)
        return np.column_stack([starts, np.where(last, 1, np.roll(starts, -1))])

    @cached_property
    def parts(self) -> Array:
        """The number of the connected part that each node is in."""
        from scipy.sparse.csgraph import connected_components

        entries = (np.ones(len(self.cells), bool), tuple(self.cells.T))
        links = sparse.coo_array(entries, shape=(len(self.vertices),) * 2)
        return connected_components(links, directed=False)[1]

    @cached_property
    def measures(self) -> Array:
        """The lengths, but a very short cell takes some from its longest neighbour.

        Junctions may lie as close as they like, and rounding would swamp a precision matrix whose
        cells differ too much. The total stays as it is.
        """
        measures = self.lengths.copy()
        for _ in range(_ROUNDS):
            order = np.argsort(measures, kind="stable")
            longest = np.zeros(len(self.vertices), int)
            np.maximum.at(longest, self.cells[order], np.arange(len(order))[:, None])
            donors = order[longest[self.cells].max(axis=1)]
            taken = np.maximum(_SHORTEST * measures[donors] - measures, 0)
            taken /= np.maximum(2 * np.bincount(donors, taken)[donors] / measures[donors], 1)
            measures += taken - np.bincount(donors, taken, len(measures))
        return measures

    @cached_property
    def _widths(self) -> Array:
        """The length over which each cell's basis functions rise: √(measure / stiffness)."""
        gains = np.maximum(self.measures - self.lengths, 0)
        # What a short cell adds to the way through it comes off the cells on both sides.
        through = np.bincount(self.cells.ravel())[self.cells].min(axis=1) > 1
        owed = np.zeros(len(self.vertices))
        np.maximum.at(owed, self.cells[through], gains[through, None] / 2)
        shortened = np.maximum(self.lengths - owed[self.cells].sum(axis=1), self.lengths / 2)
        widths = np.sqrt(self.measures * np.where(gains > 0, self.measures, shortened))
        # The field is constant on a stray scrap of line, which needs no great stiffness to say so.
        part = self.parts[self.cells[:, 0]]
        totals = np.bincount(part, self.lengths)[part]
        return widths * np.maximum(_SHORTEST_PART * self.lengths.max() / totals, 1)

    @property
    def spans(self) -> Array:
        """Each cell pulled straight, in the direction in which it sets out."""
        directions = (self._piece_spans / self._steps[:, None])[self._firsts]
        return (directions * self._widths[:, None])[:, None]

    def _assembled(self, local: list[list[int]], weights: Array) -> Sparse:
        rows, columns = np.repeat(self.cells, 2, axis=1), np.tile(self.cells, 2)
        return sparse.csr_array((np.outer(weights, local).ravel(), (rows.ravel(), columns.ravel())))

    @cached_property
    def stiffness(self) -> Sparse:
        return self._assembled([[1, -1], [-1, 1]], self.measures / self._widths**2)

    def mass(self) -> Sparse:
        return self._assembled([[2, 1], [1, 2]], self.measures / 6)

    @cached_property
    def _locator(self) -> "Locator":
        from femspde.mesh._locate import Locator

        origins = self.corners[self.pieces[:, 0]]
        return Locator(origins, self._piece_spans[:, None], None, reach=np.inf)

    def _nearest(self, points: Points) -> tuple[Array, Array, Array, Array]:
        """Each point's nearest piece, the weights on its ends, that place, and the distance."""
        places = self.cartesian(points)
        found, weights = self._locator.locate(places)
        starts, stops = self.corners[self.pieces[found]].swapaxes(0, 1)
        feet = starts + weights[:, 1:] * (stops - starts)
        misses = np.hypot.reduce(places - feet, axis=1)
        if self.radius is not None:
            misses = 2 * self.radius * np.arcsin(np.minimum(misses / (2 * self.radius), 1))
        return found, weights, feet, misses

    def _too_far(self, misses: Array) -> Array:
        slack = rounding(self.vertices) if self.radius is None else DEPTH
        return misses > self.max_distance + slack

    def locate(self, points: Points) -> tuple[Array, Array]:
        found, weights, _, misses = self._nearest(points)
        along = np.clip(np.sum(weights * self.shares[found], axis=1), 0, 1)
        cells = np.where(self._too_far(misses), -1, self.owners[found])
        return cells, np.column_stack([1 - along, along])

    def snapped(self, points: Points) -> Array:
        return self._nearest(points)[2]

    def describe_misses(self, points: Points) -> str:
        """How far from the lines the points are that are too far."""
        misses = self._nearest(points)[3]
        misses = misses[self._too_far(misses)]
        unit = "" if self.radius is None else " km"
        shown = ", ".join(f"{miss:.4g}" for miss in misses[:_MISSES_SHOWN])
        more = f", … up to {misses.max():.4g}" if len(misses) > _MISSES_SHOWN else ""
        return f"{shown}{more}{unit} away, where max_distance is {self.max_distance:.4g}{unit}"

    def at_corners(self, values: Array) -> Array:
        """Values at the nodes (n_nodes, …), and after them those that follow at the bends."""
        bent = self.pieces[:, 0] >= len(self.vertices)
        first, second = values[self.cells[self.owners[bent]]].swapaxes(0, 1)
        result = np.concatenate([values, first])
        result[self.pieces[bent, 0]] = first + (self.shares[bent, 0] * (second - first).T).T
        return result

    def divided(self, counts: Array) -> "Network":
        """With each cell cut into so many of equal length. The new nodes follow the old in turn."""
        extra = counts - 1
        cells = np.repeat(np.arange(len(counts)), extra)
        wanted = (np.arange(len(cells)) - (np.cumsum(extra) - extra)[cells] + 1) / counts[cells]
        slack = AT_A_BEND / counts[cells]
        found = np.searchsorted(self.owners + self.shares[:, 0], cells + wanted + slack) - 1
        start, stop = self.shares[found].T
        on_bend = wanted - start < slack
        within = np.divide(wanted - start, stop - start, np.zeros(len(found)), where=~on_bend)
        nodes = self.corners[self.pieces[found, 0]] + within[:, None] * self._piece_spans[found]

        # Each piece starts at an old corner, unless a new node replaces that, or at a new node.
        old = len(self.vertices)
        kept = np.setdiff1d(np.arange(len(self.pieces)), found[on_bend], assume_unique=True)
        order = np.argsort(np.r_[kept, found], kind="stable")
        owners = self.owners[np.r_[kept, found][order]]
        starts = self.pieces[kept, 0]
        bent = starts >= old
        corners = np.vstack([self.vertices, nodes, self.corners[starts[bent]]])
        starts[bent] = old + len(nodes) + np.arange(bent.sum())
        starts = np.r_[starts, old + np.arange(len(nodes))][order]
        stops = np.where(np.diff(owners, append=-1), self.cells[owners, 1], np.roll(starts, -1))
        pieces = np.column_stack([starts, stops])
        return Network(corners, pieces, old + len(nodes), self.radius, self.max_distance)

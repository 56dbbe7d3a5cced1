"""Independent effects of groups: by their labels, or for stations by where they stand."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from femspde import _lonlat
from femspde._errors import InputWarning, warn
from femspde._types import Array, Column, Sparse
from femspde.fields import Block, Repeated
from femspde.inference._latent.effects import Effect
from femspde.inference._latent.support import Support

_SAME_PLACE = 2.0**-30  # of the stations' extent
_SINGLE_PRECISION = 3e-7  # of a coordinate, by which a station's may differ in a new table
_MOSTLY = 0.5
_CLEARLY_NEAREST = 0.01  # of the distance to the next station


class GroupEffect(Effect):
    """One normal variable for each level. The data say nothing of a new level, so it never joins
    the block: its rows get a `fresh` variable."""

    def _known(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        assert isinstance(block, Repeated)
        return self._codes(block, data)

    def _new(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        """Each row's number among the new levels, or −1."""
        labels = data[self.replicate].astype(object)
        return pd.factorize(labels.where(self._known(block, data, support) < 0))[0]

    def node_rows(self, block: Block, data: pd.DataFrame, support: Support) -> Sparse:
        return _indicators(self._known(block, data, support), block.shape[0])

    def fresh(self, block: Block, data: pd.DataFrame, support: Support) -> Sparse:
        codes = self._new(block, data, support)
        return _indicators(codes, codes.max(initial=-1) + 1)

    def beyond(
        self, block: Block, data: pd.DataFrame, support: Support, busy: Array | None
    ) -> Array:
        return np.zeros(len(data), bool)

    def covering(
        self, block: Block, data: pd.DataFrame, support: Support, busy: Array | None
    ) -> Block:
        return block


class _Placed(Repeated):
    """Levels that stand at some `places` (n, ambient). `level_at` each is −1 if several do."""

    places: Array
    level_at: Array
    grain: float


class StationEffect(GroupEffect):
    """Its levels are those of the column `replicate` or, with None, the distinct points in the
    columns `place`. A new row with no label is the station's that stands where it does."""

    place: tuple[Column, ...]
    lonlat: bool
    placed = True

    @property
    def columns(self) -> list[Column]:
        return []

    @property
    def optional(self) -> list[Column]:
        return self.groups

    def _points(self, data: pd.DataFrame) -> Array:
        points = data[list(self.place)].to_numpy(float)
        return _lonlat.to_directions(points) if self.lonlat else points

    def build(self, tables: Sequence[pd.DataFrame]) -> Block:
        data = pd.concat(tables)
        points = self._points(data)
        grain = _SAME_PLACE * (float(np.ptp(points, axis=0).max()) or 1.0)
        site_of, first = _distinct(points, grain)
        if self.replicate is None:
            block = _Placed(self.base, pd.MultiIndex.from_frame(data[list(self.place)].iloc[first]))
            block.level_at = np.arange(len(first))
        else:
            labelled = super().build(tables)
            assert isinstance(labelled, Repeated)
            block = _Placed(self.base, labelled.levels)
            codes = self._codes(block, data)
            shared = np.bincount(site_of, codes != codes[first][site_of]) > 0
            block.level_at = np.where(shared, -1, codes[first])
        block.places = points[first]
        block.grain = grain
        return block

    def _labelled(self, data: pd.DataFrame) -> Array:
        if self.replicate not in data:
            return np.zeros(len(data), bool)
        return data[self.replicate].notna().to_numpy()

    def _known(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        from scipy.spatial import KDTree

        assert isinstance(block, _Placed)
        codes = np.full(len(data), -1)
        points = ~support.areal(data)  # over a region, stations' effects average out
        if (labelled := self._labelled(data) & points).any():
            codes[labelled] = self._codes(block, data[labelled])
        if (unlabelled := points & ~labelled).any():
            tree = KDTree(block.places)
            apart = tree.query(block.places, k=[2])[0][:, 0]
            near = np.minimum(
                _SINGLE_PRECISION * np.abs(block.places).max(), _CLEARLY_NEAREST * apart
            )
            near = np.maximum(near, 2 * block.grain)
            distances, nearest = tree.query(self._points(data[unlabelled]))
            codes[unlabelled] = np.where(distances <= near[nearest], block.level_at[nearest], -1)
            missed = (distances > near[nearest]) & (distances < _CLEARLY_NEAREST * apart[nearest])
            if missed.mean() > _MOSTLY:
                warn(
                    "Most targets lie very near a station but not at it, and count as new ones. If "
                    "their coordinates are rounded, give the exact ones or the stations' names.",
                    InputWarning,
                )
        return codes

    def _new(self, block: Block, data: pd.DataFrame, support: Support) -> Array:
        assert isinstance(block, _Placed)
        codes = np.full(len(data), -1)
        new = (self._known(block, data, support) < 0) & ~support.areal(data)
        if (labelled := new & self._labelled(data)).any():
            codes[labelled] = pd.factorize(data.loc[labelled, self.replicate].astype(object))[0]
        if (unlabelled := new & ~labelled).any():
            site_of, _ = _distinct(self._points(data[unlabelled]), block.grain)
            codes[unlabelled] = codes.max() + 1 + site_of
        return codes


def _indicators(codes: Array, count: int) -> Sparse:
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), count))


def _distinct(points: Array, grain: float) -> tuple[Array, Array]:
    """Each point's number among the distinct ones, in sorted order, and a row of each."""
    rounded = pd.DataFrame(np.rint((points - points.min(axis=0)) / grain))
    numbers = rounded.groupby(list(rounded)).ngroup().to_numpy()
    return numbers, np.unique(numbers, return_index=True)[1]

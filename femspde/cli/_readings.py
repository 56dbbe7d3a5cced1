"""The file of readings, long or wide, with its stations' places in it or in a table of theirs."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import pandas as pd

from femspde import _checks
from femspde._errors import InputError, InputWarning, warn
from femspde._types import Column
from femspde.cli import _places, _times, _wide
from femspde.cli._inputs import Source, by_lines, note
from femspde.io._contents import Contents, Distinct
from femspde.io._names import columns_like, find_column, name_and_unit
from femspde.mesh import _crs

_SHOWN = 5
_NEARLY = 0.8  # of the stations that row numbers match, for another column to be their rival


def _keys(cells: pd.Series) -> pd.Series:
    """Stations' names as text, with NaN for none."""
    distinct = Distinct(cells.astype(object))
    given = distinct.values.dropna()
    text = given.map(lambda key: f"{key:.15g}" if isinstance(key, float) else str(key).strip())
    return distinct.spread(text[text != ""].astype(object))


def _relaxed(keys: pd.Series) -> pd.Series:
    """As a spreadsheet may have changed them: 00123 to 123, or 123 to 123.0."""
    return keys.str.casefold().str.replace(r"^0*(\d+?)(\.0+)?$", r"\1", regex=True)


def _positions(keys: pd.Series, known: pd.Series) -> pd.Series:
    """For each key, the label of its first row in `known`, or NaN."""
    distinct = Distinct(keys)
    wanted = distinct.values.dropna()
    known = known.dropna().drop_duplicates()
    rows = pd.Series(known.index, known.to_numpy(), object)
    relaxed = _relaxed(known).drop_duplicates(keep=False)
    near = pd.Series(relaxed.index, relaxed.to_numpy(), object)
    exact = wanted.map(rows).astype(object)
    return distinct.spread(exact.where(exact.notna(), _relaxed(wanted).map(near)))


def _listed(names: pd.Series | list[Column]) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(map(repr, distinct[:_SHOWN])) + ", …" * (len(distinct) > _SHOWN)


def _counts_rows(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and bool(column.diff().iloc[1:].eq(1).all())


class Readings(Source):
    """One row for each reading. A column that the file lacks is taken from --stations."""

    def __init__(self, options: Namespace) -> None:
        table = options.station_table
        self._stations = table and Source(table, options, first=False)
        self._link: tuple[Column, Column] | None = None  # the names' column here and there
        super().__init__(
            options.stations, options, first=True, dates=[options.time], value=options.value
        )
        self.unplaced = pd.Series(False, self.table.index)
        if self._stations:
            here, there = self._link = self._link or self._find_link()
            self._names = _keys(self.cells[here])
            self._rows = _positions(self._names, _keys(self._stations.cells[there]))
            self.unplaced = self._rows.isna()
            note(f"the readings' {here} is matched to {there} in {table.name}.")

    def _candidates(self) -> dict[Column, pd.Series]:
        """The columns of the table of stations that may be their names."""
        table = self._stations.table
        names = list(table.columns)
        placing = [*_places.geographic_pair(names), *_places.planar_pair(names)]
        placing += [table.geometry.name] if _crs.is_geo(table) else []
        named = columns_like(self.options.station or "", names) if self.options.station else []
        others = [name for name in names if name not in placing]
        return {name: _keys(self._stations.cells[name]) for name in named or others}

    def _find_link(self) -> tuple[Column, Column]:
        """The pair of columns that places most readings, and tells most stations apart."""
        station, candidates = self.options.station, self._candidates()
        names = [name for name in self.table.columns if name != self.find(self.options.value)]
        own = columns_like(station, names) if station else []
        if station and not own and not self._stations.has(station):
            self.find(station)
        pairs = [(h, t) for t in candidates for h in columns_like(t, own or names)]
        if not pairs:  # numbers could match by chance, so those need the user's word
            texts = [name for name in names if self.table[name].dtype.kind == "O"]
            pairs = [(h, t) for t in candidates for h in own or (names if station else texts)]

        def placed(pair: tuple[Column, Column]) -> pd.Series:
            return _positions(_keys(self.cells[pair[0]]), candidates[pair[1]])

        def merit(pair: tuple[Column, Column]) -> tuple[int, int]:
            rows = placed(pair)
            return rows.nunique(), rows.count()

        merits = {pair: merit(pair) for pair in pairs}
        best = max(merits, key=merits.__getitem__, default=None)
        if best is None or not merits[best][0]:
            raise self.fault(
                f"no column has the names of the stations in {self._stations.path.name}. Say which "
                "does with --station COLUMN, and see that both files spell them alike."
            )
        rivals = [pair for pair in pairs if pair != best and merits[pair] == merits[best]]
        if not station and _counts_rows(self.table[best[0]]):  # row numbers match any others
            others = [(h, t) for h in names for t in candidates if h != best[0] and t != best[1]]
            rivals += [pair for pair in others if merit(pair)[0] >= _NEARLY * merits[best][0]]
        for rival in rivals:
            both = pd.concat([placed(best), placed(rival)], axis=1, keys=["best", "rival"]).dropna()
            if (both["best"] != both["rival"]).any():
                raise self.fault(
                    f"its {best[0]!r} matches {best[1]!r} in {self._stations.path.name}, and its "
                    f"{rival[0]!r} matches {rival[1]!r}, but they give different stations. Say "
                    "which column has their names with --station COLUMN."
                )
        return best

    def _by_station(self, contents: Contents) -> Contents | None:
        options, names = self.options, list(contents.table.columns)
        headers = pd.Series([name_and_unit(name)[0] for name in names], names, object)
        found = {
            there: headers[_positions(headers, keys).notna()]
            for there, keys in self._candidates().items()
        }
        there = max(found, key=lambda name: len(found[name]), default=None)
        if there is None or len(labels := found[there]) < 2:
            return None
        roles = [*(options.time or "").split(","), *options.covariates]
        known = {*labels.index, *_times.named_parts(names).values()}
        known |= {name for role in roles for name in columns_like(role, names)}
        if others := [name for name in names if name not in known]:
            warn(
                f"The columns {_listed(others)} are left out: they are no stations of "
                f"{self._stations.path.name}.",
                InputWarning,
            )
        self._link = (options.station or there, there)
        note(f"{self.path.name} has a column for each of {len(labels):,} stations.")
        return _wide.melted(contents, labels.to_dict(), str(self._link[0]), options.value)

    def _arranged(self, contents: Contents) -> Contents:
        options, names = self.options, list(contents.table.columns)
        if columns_like(options.value, names):
            return contents
        if self._stations and (long := self._by_station(contents)):
            return long
        labels, part = _wide.time_columns(names, options.value)
        if not labels or (options.time and not part and columns_like(options.time, names)):
            find_column(options.value, names)
        _wide.require_variable(labels, options.value)
        first, *_, last = labels
        if not options.time:
            raise InputError(
                f"it has no column {options.value!r}, but one for each time from {first!r} to "
                f"{last!r}. Add --time date to model them all, or name a column as --value."
            )
        note(f"{self.path.name} has a column for each time, from {first} to {last}.")
        roles = [*options.covariates, *(options.coords or ()), options.station or ""]
        roles.append(options.vertical or "")
        used = [name for role in roles for name in columns_like(role, names)]
        used += [*_places.geographic_pair(names), *_places.planar_pair(names)]
        if strays := _wide.strays(contents.table, labels, used):
            sentence = (
                f"Left out {len(strays):,} of the wide table's columns of numbers, whose names are "
                f"no times: {_listed(strays)}."
            )
            warn(f"{sentence} Name any that is one as {first!r} is named.", InputWarning)
            contents = replace(contents, left_out=[*contents.left_out, sentence])
        return _wide.melted(contents, labels, part or options.time, options.value)

    def _spread(self, of_stations: pd.DataFrame) -> pd.DataFrame:
        """From a row for each station to one for each reading."""
        assert self._link is not None
        keys = _keys(self._stations.cells[self._link[1]])
        used = keys.isin(keys[self._rows.dropna().unique().tolist()])
        distinct = of_stations[used].groupby(keys[used]).nunique().max(axis=1)
        if len(twice := distinct.index[distinct > 1]):
            rows = _checks.describe_rows((keys == twice[0]).to_numpy(), keys.index)
            raise self._stations.fault(
                by_lines(f"the station {twice[0]!r} has {rows} that differ in ")
                + f"{' or '.join(map(str, of_stations))}. Keep one."
            )
        return self._of_readings(of_stations)

    def _of_readings(self, of_stations: pd.DataFrame) -> pd.DataFrame:
        return of_stations.reindex(self._rows.to_numpy()).set_axis(self.table.index)

    def _is_elsewhere(self, wanted: str) -> bool:
        return bool(self._stations) and not self.has(wanted) and self._stations.has(wanted)

    def stations(self) -> tuple[pd.DataFrame, bool, str | None]:
        if not self._stations:
            return super().stations()
        points, lonlat, crs = self._stations.stations()
        return self._spread(points), lonlat, crs

    def column(self, wanted: str, *, numeric: bool | None = None) -> pd.Series:
        if wanted == self.options.time or not self._is_elsewhere(wanted):
            return super().column(wanted, numeric=numeric)
        return self._spread(self._stations.column(wanted, numeric=numeric).to_frame()).iloc[:, 0]

    def labels(self, wanted: str) -> pd.Series:
        if not self._is_elsewhere(wanted):
            return super().labels(wanted)
        return self._of_readings(self._stations.labels(wanted).to_frame()).iloc[:, 0]

    @property
    def carried(self) -> pd.DataFrame:
        table = super().carried
        if not self._stations:
            return table
        theirs = self._stations.carried
        shapes = [theirs.geometry.name] if _crs.is_geo(theirs) else []
        added = [name for name in theirs if name not in shapes and not self.has(name)]
        return table.join(self._of_readings(pd.DataFrame(theirs[added])))

    def name_and_unit(self, wanted: str) -> tuple[str, str | None]:
        name = self.find(wanted)
        return name_and_unit(name)[0], self.reading.units.get(name)

    def require_placed(self, needed: pd.Series) -> None:
        if (lost := self.unplaced & needed).any():
            rows = by_lines(_checks.describe_rows(lost.to_numpy(), lost.index))
            raise self.fault(
                f"{self._stations.path.name} lacks the stations of {rows}: "
                f"{_listed(self._names[lost].fillna(''))}. Add them, or pass --drop-missing."
            )

"""The stations' file, as the automatic model takes it."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd

from femspde import _checks, inference
from femspde._errors import InputError
from femspde._types import Array, Shape
from femspde.cli import _outputs, _vertical
from femspde.cli._censoring import detection_limits
from femspde.cli._inputs import by_lines, identifier, note, read_boundary
from femspde.cli._readings import Readings
from femspde.inference import Family, Posterior, fit_automatically, latent_posterior_of

FAMILIES = {
    "gaussian": inference.Gaussian,
    "student": inference.StudentT,
    "poisson": inference.Poisson,
    "negative-binomial": inference.NegativeBinomial,
    "bernoulli": inference.Bernoulli,
    "beta": inference.Beta,
    "gamma": inference.Gamma,
    "tweedie": inference.Tweedie,
}


class Stations:
    """The stations' file as a table for a model. `label` and `unit` are the value's own name and
    unit in the file, and `left_out` has a sentence for each kind of row that the fit lacks."""

    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.source = Readings(options)
        points, self.lonlat, self.crs = _vertical.stations(self.source)
        self.data = points.rename(columns=lambda name: identifier(str(name)))
        self.coords = tuple(self.data.columns)
        self.vertical = self.coords[-1] if options.vertical else None
        if not (self.vertical or options.time):
            _vertical.point_out(self.source, points)
        self.time = options.time and identifier(options.time)
        self.value = identifier(options.value)
        self.covariates = [identifier(name) for name in options.covariates]
        if self.value in (*self.coords, *self.covariates, self.time):
            raise InputError(
                f"--value {options.value} is also a coordinate, a covariate or the time."
            )
        self.data[self.value] = self.source.column(options.value, numeric=True)
        self.label, self.unit = self.source.name_and_unit(options.value)
        self._limits: dict[str, str] = {}
        self._add_limits()
        for name in options.covariates:
            if identifier(name) != self.vertical:
                self.data[identifier(name)] = self.source.column(name)
        if self.time:
            self.data[self.time] = self.source.column(options.time, numeric=False)
            if options.nu is not None:
                raise InputError(
                    "--nu is for spatial models; with --time, --order sets the smoothness."
                )
        if options.station and not (self.time or options.station_table):
            raise InputError("--station is for readings over time, and needs --time.")
        self.station = identifier(options.station) if options.station and self.time else None
        if self.station:
            if self.station in self.data:
                raise InputError(f"--station {options.station} already has another role.")
            self.data[self.station] = self.source.labels(options.station)
        self.left_out = [*self.source.reading.contents.left_out, *self._count_gaps()]
        if "scheme" in options:  # the scores are written beside the file's own columns
            _outputs.check_carried(options, lambda: self.source.carried, self.crs)
        elif "at" in options and not (options.at or options.like):
            _outputs.check_crs(options, self.crs)

    def _add_limits(self) -> None:
        if (limits := detection_limits(self.source, self.data[self.value])) is None:
            return
        self.data[self.value] = limits["value"]
        for role, none in (("lower", -np.inf), ("upper", np.inf)):
            self._limits[role] = f"{self.value}_{role}_limit"
            self.data[self._limits[role]] = limits[role].fillna(none)

    def _count_gaps(self) -> list[str]:
        """Say which rows the fit will lack. Each counts once, for its first reason."""
        gaps = self.data.isna()
        reasons = {f"with no value of {self.label}": gaps[self.value]}
        if self.options.drop_missing:
            reasons["whose station is not in the table of stations"] = self.source.unplaced
            reasons["with no coordinates"] = gaps[list(self.coords)].any(axis=1)
            for name in filter(None, (self.time, *self.covariates)):
                reasons[f"with no {name}"] = gaps[name]
        else:
            self.source.require_placed(~gaps[self.value])
        sentences = []
        kept = pd.Series(True, gaps.index)
        for reason, rows in reasons.items():
            if (rows & kept).any():
                described = _checks.describe_rows((rows & kept).to_numpy(), gaps.index)
                sentences.append(by_lines(f"Left out {described} of {len(gaps):,}, {reason}."))
                note(sentences[-1])
            kept &= ~rows
        return sentences

    @property
    def like(self) -> pd.DataFrame:
        """The columns that targets need too."""
        return self.data.drop(columns=[self.value, *self._limits.values()])

    def _family(self) -> Family:
        family = FAMILIES[self.options.family]()
        return inference.Censored(family, **self._limits) if self._limits else family

    def boundary(self) -> Shape | None:
        path = getattr(self.options, "boundary", None)
        return path and read_boundary(path, self.options, self.coords[:2], self.lonlat, self.crs)

    def _in_depth(self, points: Array) -> Array:
        """Points of a map, at a depth among the stations'."""
        if points.shape[1] == len(self.coords):
            return points
        return np.c_[points, np.full(len(points), self.data[self.coords[-1]].median())]

    def fit(self, covered: list[Array], *, for_loo: bool = False) -> Posterior:
        """Fit on a mesh that also covers these sets of points."""
        options = self.options
        try:
            posterior = fit_automatically(
                f"{self.value} ~ {' + '.join(self.covariates) or 1}",
                self.data,
                self.coords,
                targets=np.concatenate([*map(self._in_depth, [np.zeros((0, 2)), *covered])]),
                lonlat=self.lonlat,
                time=self.time,
                station=self.station,
                nu=options.nu,
                anisotropy=options.anisotropy,
                exact=options.exact,
                vertical=self.vertical is not None,
                order=options.order,
                max_edge=options.max_edge,
                margin=options.margin,
                may_iterate=not for_loo,
                announce=note,
                family=self._family(),
                transform=options.transform,
                missing="drop" if options.drop_missing else "error",
            )
        except InputError as error:
            raise self.source.fault(by_lines(error)) from error
        if options.nu == "auto":
            note(f"the likeliest smoothness is --nu {posterior.fields['field'].params['nu']:g}.")
        if self.vertical:
            self._note_ranges(posterior)
        response = latent_posterior_of(posterior).response(None)
        if options.transform == "boxcox" and (family := response.likelihood.transformed):
            note(f"the likeliest power is --transform {family.transform:g}.")
        response.provenance.crs = self.crs
        return posterior

    def _note_ranges(self, posterior: Posterior) -> None:
        table = posterior.parameter_table().loc[["field.range", "field.vertical_range"]]
        along, across = (
            f"{row.estimate:.3g}{unit} (95%: {row.lower:.3g} to {row.upper:.3g})"
            for row, unit in zip(table.itertuples(), (" km" * self.lonlat, ""), strict=True)
        )
        note(f"the range is {along} horizontally, and {across} in {self.vertical}.")

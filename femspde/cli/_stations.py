"""The stations' file, as the automatic model takes it."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd

from femspde import inference
from femspde._errors import InputError
from femspde._types import Array, Shape
from femspde.cli._inputs import Source, by_lines, identifier, note, read_boundary
from femspde.inference import Posterior, fit_automatically, latent_posterior_of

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
        self.label: str = options.value
        self.unit: str | None = None
        self.left_out: list[str] = []
        self.source = Source(options.stations, options, first=True, dates=[options.time])
        points, self.lonlat, self.crs = self.source.stations()
        self.data = points.rename(columns=lambda name: identifier(str(name)))
        self.coords = tuple(self.data.columns)
        self.time = options.time and identifier(options.time)
        self.value = identifier(options.value)
        self.covariates = [identifier(name) for name in options.covariates]
        if self.value in (*self.coords, *self.covariates, self.time):
            raise InputError(
                f"--value {options.value} is also a coordinate, a covariate or the time."
            )
        self.data[self.value] = self.source.column(options.value, numeric=True)
        for name in options.covariates:
            self.data[identifier(name)] = self.source.column(name)
        if self.time:
            self.data[self.time] = self.source.column(options.time, numeric=False)
            if options.nu is not None:
                raise InputError(
                    "--nu is for spatial models; with --time, --order sets the smoothness."
                )
        self.station = options.station and identifier(options.station)
        if self.station:
            if not self.time:
                raise InputError("--station is for readings over time, and needs --time.")
            if self.station in self.data:
                raise InputError(f"--station {options.station} already has another role.")
            self.data[self.station] = self.source.labels(options.station)

    @property
    def like(self) -> pd.DataFrame:
        """The columns that targets need too."""
        return self.data.drop(columns=self.value)

    def boundary(self) -> Shape | None:
        path = getattr(self.options, "boundary", None)
        return path and read_boundary(path, self.options, self.coords, self.lonlat, self.crs)

    def fit(self, covered: list[Array], *, for_loo: bool = False) -> Posterior:
        """Fit on a mesh that also covers these sets of points."""
        options = self.options
        try:
            posterior = fit_automatically(
                f"{self.value} ~ {' + '.join(self.covariates) or 1}",
                self.data,
                self.coords,
                targets=np.concatenate([np.zeros((0, 2)), *covered]),
                lonlat=self.lonlat,
                time=self.time,
                station=self.station,
                nu=options.nu,
                anisotropy=options.anisotropy,
                exact=options.exact,
                order=options.order,
                max_edge=options.max_edge,
                margin=options.margin,
                may_iterate=not for_loo,
                announce=note,
                family=FAMILIES[options.family](),
                transform=options.transform,
                missing="drop" if options.drop_missing else "error",
            )
        except InputError as error:
            raise self.source.fault(by_lines(error)) from error
        if options.nu == "auto":
            note(f"the likeliest smoothness is --nu {posterior.fields['field'].params['nu']:g}.")
        response = latent_posterior_of(posterior).response(None)
        if options.transform == "boxcox" and (family := response.likelihood.transformed):
            note(f"the likeliest power is --transform {family.transform:g}.")
        response.provenance.crs = self.crs
        return posterior

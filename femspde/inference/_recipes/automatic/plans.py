"""What an automatic fit consists of on any mesh: its terms, priors, solver and node budget."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from femspde import _checks
from femspde._errors import InputError
from femspde._types import Array, Column
from femspde.fields import DEMF, Field, Matern, as_days, can_be_exact, with_exact_steps
from femspde.inference._latent import Stations, Term, nearest
from femspde.inference._priors import Hyperprior, LogNormal, PCSigma
from femspde.inference._recipes.automatic import advice
from femspde.inference._recipes.automatic.frame import Frame
from femspde.inference._recipes.automatic.knots import data_knots
from femspde.inference._recipes.automatic.levels import range_in_time, split_levels
from femspde.inference._recipes.automatic.pilot import Pilot, Scales, likeliest_smoothness, pilot
from femspde.linalg import Iterative, SolverOption, panel_seconds
from femspde.mesh import Mesh, interval_mesh
from femspde.spectral import demf_order

_NODE_BUDGET = 100_000
_NODES_TIMES_SITES = 1.5e7  # of the station solver's kriging weights
_PATIENCE = 300.0  # seconds, for which the exact station solver is preferred to the iterative one
_MOST_PATIENCE = 3600.0  # and to a coarse mesh
_COARSE_WORK = 1e10  # nodes³ × knots, which the banded solver's cost goes with
_COARSE_NODES = (100, 1500)
_COARSE_SECONDS = 300.0  # that the lasting terms may bring such a fit to
_ENOUGH_PER_SITE = 25  # nodes
_ITERATIVE_UNKNOWNS = 1e6
_ITERATIVE_NODES = 30_000
_ITERATIVE_KNOTS = 2000
_ITERATIVE_DRAWS = 100
_ITERATIVE_PROBES = 8
_FILLED = 0.7  # the share of all stations' times with a reading, that the preconditioner needs
_STILL = 1e-9  # of the residuals' sd
_LEAST_LEVEL = 0.02  # of the residuals' sd, as the scale of the levels' priors
_LEAST_OWN = 0.3  # of the levels' sd, as a start for each of their two parts
_LEVEL_RANGE_SD = 1.0  # on the log scale


class Plan(ABC):
    """`found` is the pilot's result for the term "field", of this `smoothness`. `repeats` is a
    site's rows at one time, `budget` the most nodes, and `notes` what the user should be told."""

    range_name: str
    smoothness: float
    found: Pilot

    def __init__(self, repeats: float) -> None:
        self.repeats = repeats
        self.solver: SolverOption = "auto"
        self.budget: float = _NODE_BUDGET
        self.lasting: Scales | None = None
        self.priors: dict[str, Hyperprior] = {}
        self.start: dict[str, float] = {}
        self.notes: list[str] = []

    @abstractmethod
    def terms(self, mesh: Mesh) -> dict[str, Field | Term]: ...

    def fall_back(self) -> bool:
        """Give up an iterative solver that has failed, if that is what it has."""
        return False


class SpatialPlan(Plan):
    """One Matérn field."""

    range_name = "field.range"

    def __init__(
        self, frame: Frame, residuals: Array, nu: float | str | None, anisotropy: bool
    ) -> None:
        super().__init__(len(residuals) / len(frame.sites))
        if isinstance(nu, str):
            _checks.one_of("nu, if it is text and not a number,", nu, ["auto"])
            nu = likeliest_smoothness(frame, residuals)
        self._anisotropy = anisotropy
        self.smoothness = (
            2 - frame.dim / 2 if nu is None else Matern(interval_mesh([0, 1]), nu=nu).nu
        )
        self.found = pilot(frame, frame.site_of, None, residuals, self.smoothness)

    def terms(self, mesh: Mesh) -> dict[str, Field | Term]:
        return {"field": Matern(mesh, nu=self.smoothness, anisotropy=self._anisotropy)}


class SpaceTimePlan(Plan):
    """A DEMF "field" and, where stations come back, their lasting levels: a "station" effect, and a
    Matérn "level" of about the `lasting` scales if neighbours' levels are alike.

    Weak priors on the levels' own scale keep either from taking all of them, which a few stations
    could not decide.
    """

    range_name = "field.range_space"

    def __init__(
        self,
        frame: Frame,
        residuals: Array,
        data: pd.DataFrame,
        columns: tuple[tuple[Column, ...], str, str | None],
        order: str | Sequence[float],
        may_iterate: bool,
        anisotropy: bool,
    ) -> None:
        super().__init__(repeats=1.0)
        self._frame = frame
        self._coords, time, self._station = columns
        self._order = order
        self._anisotropy = anisotropy
        in_time, in_space, noise = demf_order(order)
        self._separable = in_space == 0
        self._bandwidth = int(in_time)
        self._exact = can_be_exact(in_time, in_space)
        # DEMF refuses what is too rough.
        self.smoothness = max(noise + in_space * (in_time - 0.5) - frame.dim / 2, 0.5)
        self._axis = data_knots(data[time], frame.site_of, fill_gaps=not self._exact)
        days, _ = as_days("time", data[time])
        knots = self._axis.knots
        times = np.unique(nearest(knots, days), return_inverse=True)[1]
        stations = frame.site_of if self._station is None else pd.factorize(data[self._station])[0]
        levels = split_levels(stations, times, residuals)
        moving = residuals if levels is None else levels.moving
        if levels is None and self._station is None:
            advice.warn_of_wandering_stations(frame, times, residuals)
        elif np.std(moving) <= _STILL * np.std(residuals):
            raise InputError(
                "The values do not change over time at any station. Leave the time out, and give "
                "each station once."
            )
        self.found = pilot(frame, frame.site_of, times, moving, self.smoothness)
        self._stations = 0  # that get an effect
        if levels is not None:
            self._stations = len(levels.rows)
            spread = max(np.std(levels.of_stations), _LEAST_LEVEL * np.std(residuals))
            sites = frame.site_of[levels.rows]
            nu = 2 - frame.dim / 2
            self._add_levels(pilot(frame, sites, None, levels.of_stations, nu), float(spread))
            if self.found.clear and self._separable:
                range_ = range_in_time(stations, days, moving, self.found.scales.noise)
                self.start |= {"field.range_time": range_} if range_ else {}
        regular = levels is not None and levels.filled >= _FILLED and len(knots) <= _ITERATIVE_KNOTS
        self._choose_solver(may_iterate=may_iterate and regular)

    def _add_levels(self, found: Pilot, spread: float) -> None:
        weak = PCSigma(spread, np.exp(-1))
        self.priors["station.sigma"] = weak
        self.start["station.sigma"] = spread
        if found.clear:
            range_ = min(found.scales.range, self._frame.diameter)
            sigma, own = np.clip(found.scales[1:], _LEAST_OWN * spread, spread).tolist()
            self.lasting = Scales(range_, sigma, own)
            range_ *= self._frame.unit
            self.priors |= {
                "level.sigma": weak,
                "level.range": LogNormal(np.log(range_), _LEVEL_RANGE_SD),
            }
            self.start |= {"level.range": range_, "level.sigma": sigma, "station.sigma": own}

    def _seconds(self, width: float) -> float:
        """Of an exact fit with so many unknowns in space."""
        border = self._stations + (self.lasting is not None) * width
        return panel_seconds(len(self._axis.knots), int(width), self._bandwidth, int(border))

    def _choose_solver(self, *, may_iterate: bool) -> None:
        sites = len(self._frame.sites)
        knots = len(self._axis.knots)
        coarse = float(np.clip(np.cbrt(_COARSE_WORK / knots), *_COARSE_NODES))
        at_sites = self._seconds(sites) if self._separable else np.inf
        may_iterate &= coarse < _ENOUGH_PER_SITE * sites
        self.solver = "auto"
        if at_sites <= (_PATIENCE if may_iterate else _MOST_PATIENCE):
            self.budget = float(np.clip(_NODES_TIMES_SITES / sites, coarse, _NODE_BUDGET))
        elif may_iterate:
            self.solver = Iterative(_ITERATIVE_DRAWS, probes=_ITERATIVE_PROBES)
            self.budget = float(np.clip(_ITERATIVE_UNKNOWNS / knots, coarse, _ITERATIVE_NODES))
        else:
            self.budget = coarse
            if self._stations > coarse and self._seconds(coarse) > _COARSE_SECONDS:
                self._drop_station_effects()

    def _drop_station_effects(self) -> None:
        self.notes.append(
            f"Effects of {self._stations:,} stations would make this fit too slow, so what is a "
            "station's own counts as noise."
        )
        self._stations = 0
        del self.priors["station.sigma"], self.start["station.sigma"]

    def fall_back(self) -> bool:
        if self.solver == "auto":
            return False
        self._choose_solver(may_iterate=False)
        return True

    def terms(self, mesh: Mesh) -> dict[str, Field | Term]:
        field = DEMF(mesh, self._axis, order=self._order, anisotropy=self._anisotropy)
        terms: dict[str, Field | Term] = {
            "field": with_exact_steps(field) if self._exact else field
        }
        if self.lasting is not None:
            terms["level"] = Matern(mesh)
        if self._stations:
            terms["station"] = Stations(self._coords, self._frame.lonlat, self._station)
        return terms

"""Evolution with a forcing, a non-linear drift, and coefficients that change in time.

See section 5.3 of Carrizo Vergara (2018), "Development of geostatistical models using stochastic
partial differential equations".
"""

from collections.abc import Callable
from datetime import timedelta
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from femspde import _checks, _limits
from femspde._errors import InputError
from femspde._types import Array, Seed
from femspde.spectral._grids import Grid, checked_times, numbers_or_days
from femspde.spectral._model import Model
from femspde.spectral._quadrature import TIE, quietly
from femspde.spectral._spde import SPDE, model_of
from femspde.spectral._stepping import Forces, run
from femspde.spectral._transition import Schedule


@quietly
def evolve(
    model: SPDE | Callable[[float], SPDE],
    shape: ArrayLike,
    spacing: ArrayLike = 1.0,
    *,
    times: ArrayLike,
    step: float | timedelta | np.timedelta64 | None = None,
    start: str | ArrayLike = "zero",
    forcing: ArrayLike | Callable[[float], ArrayLike] | None = None,
    drift: Callable[[Array], ArrayLike] | None = None,
    random: bool = True,
    size: int = 1,
    padding: ArrayLike | None = None,
    rng: Seed = None,
) -> Array:
    """Draw solutions of ∂u/∂t + L(t) u = source + forcing(t) + drift(u), or of the like wave.

    The steps are exponential Euler steps. The model and the forcing are held at the middle of each,
    with an error of the order step², and the drift at its start, with one of the order step. A
    wave takes half of the drift at each end, so that its error is of the order step².

    Args:
        model: A first-order or wave equation, or a function from the time to one.
        shape: The number of points on each axis.
        spacing: The distance between points: one number, or one for each axis.
        times: The increasing times at which the field is returned. Dates count in days, and
            functions of the time get them as days since 1970.
        step: The longest step. It is needed if `model` or `forcing` is a function, or with `drift`.
        start: "zero", the field at the first time, or "stationary": that of the model at the first
            time, without forcing and drift. A wave starts from a given field at rest.
        forcing: What is added to ∂u/∂t, or to a wave's ∂²u/∂t²: a number, which holds
            everywhere, an array of the grid's shape, or a function from the time to either.
        drift: The same as a function of the values. It gets an array (draws, *padded shape).
        random: False leaves out the source, and solves the deterministic equation.
        size: The number of draws.
        padding: As in `SPDE.simulate`, but it must be given with a drift. Arrays for `start` and
            `forcing` are zero in the padding. With 0 the field is periodic.
        rng: A seed or a generator.

    Returns:
        The draws, as (size, len(times), *shape).

    Raises:
        NumericalError: If the field blows up.

    Examples:
        >>> import femspde as fs
        >>> options = {"times": [0, 3], "step": 0.01, "random": False, "padding": 0}
        >>> heat = fs.spectral.heat(dim=1)
        >>> u = fs.spectral.evolve(heat, 4, forcing=4, drift=lambda u: -(u**2), **options)
        >>> u[0, 1].round(3).tolist()
        [2.0, 2.0, 2.0, 2.0]
    """
    wanted = checked_times(times)
    if isinstance(step, timedelta | np.timedelta64):
        step = numbers_or_days(step)[0].item()
    first = _checked_model(model(float(wanted[0])) if callable(model) else model)
    grid = Grid.of(shape, spacing, first.dim)
    stationary = isinstance(start, str) and start == "stationary"
    if isinstance(start, str):
        _checks.one_of("start", start, ("stationary", "zero"))
    if stationary and not random:
        raise InputError("start='stationary' is random, so it does not go with random=False.")
    if drift is not None and not callable(drift):
        raise InputError(f"drift must be a function of the field's values, not {drift!r}.")
    if step is None and (callable(model) or callable(forcing) or drift):
        raise InputError(
            "step must be given with a drift, or with a model or forcing that changes in time. "
            "Take one over which they change little."
        )
    if drift and padding is None:
        raise InputError(
            "padding must be given with a drift, whose reach the model cannot tell: 0 for a "
            "periodic field, or a length that patterns do not cross."
        )
    instants, kept = _subdivided(wanted, step)
    middles = ((instants[1:] + instants[:-1]) / 2).tolist()
    models = [_checked_model(model(t), first) if callable(model) else first for t in middles]

    def forcing_at(time: float) -> Array:
        values = forcing(float(time)) if callable(forcing) else forcing
        name = f"forcing at time {time:g}" if callable(forcing) else "forcing"
        return _checks.all_finite(name, _shaped(name, values, grid.shape))

    forces = Forces(
        random,
        None if forcing is None else forcing_at,
        None if drift is None else lambda u: _shaped("drift's result", drift(u), u.shape),
    )
    schedule = Schedule(instants, first, models, stationary, steady=False)
    size = _checks.count("size", size)
    return run(schedule, forces, grid, kept, start, padding, size, _checks.generator(rng))


def _checked_model(spde: object, first: Model | None = None) -> Model:
    if not isinstance(spde, SPDE) or not model_of(spde).can_step:
        raise InputError(
            "model must be a first-order or wave equation with a source white in time, or a "
            f"function from the time to one, not {spde!r}."
        )
    model = model_of(spde)
    if first and (model.dim, model.time_order) != (first.dim, first.time_order):
        raise InputError("model must keep its dimension and its order in time.")
    return model


def _subdivided(times: Array, step: float | None) -> tuple[Array, Array]:
    """The times with equal steps put between them, and the places of the given ones."""
    longest = np.inf if step is None else _checks.positive("step", step)
    counts = np.maximum(np.ceil(np.diff(times) / longest * (1 - TIE)), 1)
    _limits.enforce("grid_cells", counts.sum(), "The axis of time", "Take a longer step.")
    spans = zip(pairwise(times), counts.astype(int), strict=True)
    pieces = [np.linspace(*ends, count, endpoint=False) for ends, count in spans]
    return np.concatenate([*pieces, times[-1:]]), np.r_[0, np.cumsum(counts)].astype(int)


def _shaped(name: str, values: object, shape: tuple[int, ...]) -> Array:
    array = _checks.floats(name, values)
    if values is None or array.shape not in ((), shape):
        found = None if values is None else array.shape
        raise InputError(f"{name} must be a number or have the shape {shape}, not {found}.")
    return array

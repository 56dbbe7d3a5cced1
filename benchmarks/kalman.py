"""How the Kalman likelihood's time grows, how exact it is, and how a border helps its fits."""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks.measure import report, side_by_side
from femspde import spectral

TRUTH = {"speed": 1.0, "kappa": 0.4, "diffusion": 0.5, "sigma": 1.0}
NOISE = 0.2
TENFOLD = {"cells": [(20, 160, 160), (20, 512, 500)], "times": [(100, 64, 64), (1000, 64, 64)]}
FITS = 10


def family(speed: float, kappa: float, diffusion: float, sigma: float) -> spectral.SPDE:
    source = spectral.whittle(kappa=0.4, alpha=2)
    return spectral.advection_diffusion(
        [speed, -0.5], kappa=kappa, diffusion=diffusion, source=source, sigma=sigma
    )


def data(shape: tuple[int, ...], seed: int, padding: float | None = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    fields = family(**TRUTH).simulate(shape[1:], times=range(shape[0]), padding=padding, rng=rng)[0]
    return fields + rng.normal(0, NOISE, shape)


def growth() -> None:
    rows = []
    for name, shapes in TENFOLD.items():
        small, large = (np.prod(shape) for shape in shapes)
        for aliases in (True, False):
            kalman = partial(
                spectral.Kalman, family(**TRUTH), noise=NOISE, border=0, aliases=aliases
            )
            few, many = (partial(kalman, data(shape, 0)) for shape in shapes)
            before, after = side_by_side(few, many, 5)
            rows.append(
                {
                    "Tenfold": name,
                    "Values": f"{small:,} to {large:,}",
                    "Aliases": str(aliases),
                    "Seconds before": before,
                    "Seconds after": after,
                    "Growth": after / before,
                    "n log n": large * np.log(large) / (small * np.log(small)),
                }
            )
    report(rows, "kalman")


def dense(diffusion: float, alpha: int, times: np.ndarray, laps: int) -> np.ndarray:
    """The covariance on 4 × 5 periodic cells, summed over this many aliases on each side."""
    x, y = (2 * np.pi * np.arange(-laps * n, laps * n + 1) / n for n in (4, 5))
    squared = x[:, None] ** 2 + y**2
    rate = 0.36 + diffusion * squared + 1j * (1.3 * x[:, None] - 0.8 * y)
    power = (1 + squared) ** -alpha / (2 * rate.real * 20)
    i, j = np.indices((4, 5)).reshape(2, -1)
    window = 2 * (alpha == 0)  # with a white source the field is seen by its cell averages
    first, second = (
        np.exp(1j * np.outer(np.arange(n), xi)) * np.sinc(xi / (2 * np.pi)) ** window
        for n, xi in ((4, x), (5, y))
    )
    first[:, [0, -1]] /= 2
    second[:, [0, -1]] /= 2

    def at(lag: float) -> np.ndarray:
        table = np.real(first @ (power * np.exp(-rate * lag)) @ second.T)
        return table[i[:, None] - i, j[:, None] - j]

    return np.block([[at(s - t) if s >= t else at(t - s).T for t in times] for s in times])


def exactness() -> None:
    rows, times = [], np.array([0, 0.4, 0.8, 1.9, 2])
    for alpha, diffusion in product((2, 1, 0), (0.1, 0.01, 0.001)):
        few, more, most = (dense(diffusion, alpha, times, laps) for laps in (16, 32, 64))
        fall = np.trace(most - more) / np.trace(more - few)  # of the tail, which is extrapolated
        law = stats.multivariate_normal(
            cov=most + (most - more) * fall / (1 - fall) + 0.01 * np.eye(100), seed=0
        )
        source = spectral.whittle(kappa=1, alpha=alpha) if alpha else None
        model = spectral.advection_diffusion(
            [1.3, -0.8], kappa=0.6, diffusion=diffusion, source=source
        )
        kalman = partial(spectral.Kalman, model, times=times, noise=0.1, mean=0, border=0)
        errors = [kalman(y.reshape(5, 4, 5)).log_likelihood - law.logpdf(y) for y in law.rvs(3)]
        largest = f"{np.abs(errors).max():.0e}"
        rows.append({"Source's alpha": alpha, "Diffusion": diffusion, "Largest of 3": largest})
    report(rows, "kalman_exactness")


def fits() -> None:
    rows = []
    start = {name: 1.5 * value for name, value in TRUTH.items()}
    for padding, border in ((0, 0), (None, 0), (None, 5)):
        found = []
        for seed in range(FITS):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fields = data((20, 32, 32), seed, padding)
                fit = spectral.fit_kalman(family, fields, start=start, noise=NOISE, border=border)
            covered = np.mean([abs(fit.params[k] - TRUTH[k]) < 1.96 * fit.sd[k] for k in TRUTH])
            found.append({**fit.params, "95% cover": covered, "Warned": float(bool(caught))})
        rows.append({"Periodic": str(padding == 0), "Border": border, **pd.DataFrame(found).mean()})
    report(rows, "kalman_fits")


if __name__ == "__main__":
    growth()
    exactness()
    fits()

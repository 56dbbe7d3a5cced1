"""How the Kalman likelihood's time grows, and how well its fits do with and without a border."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.measure import best_time, report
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
            before, after = (best_time(partial(kalman, data(shape, 0)), 3) for shape in shapes)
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
    fits()

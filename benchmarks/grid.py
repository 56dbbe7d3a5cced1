"""A 2048 × 2048 Matérn grid, beside the bare normals and FFTs, and beside GSTools."""

import gstools
import numpy as np
from scipy import fft

from benchmarks.measure import best_time, report
from femspde import spectral
from femspde.spectral import _grids, _simulation
from femspde.spectral._spde import model_of

SIDE, RANGE = 2048, 100.0


def main() -> None:
    grid = _grids.Grid((SIDE, SIDE), (1.0, 1.0))
    padded = grid.padded(
        _simulation.default_padding(model_of(spectral.matern(range=RANGE)), grid)
    ).shape
    bare = best_time(
        lambda: fft.irfftn(fft.rfftn(np.random.default_rng(0).standard_normal(padded)), padded)
    )
    ours = best_time(lambda: spectral.matern(range=RANGE).simulate(grid.shape, rng=0))
    peer = gstools.SRF(gstools.Matern(dim=2, nu=1, len_scale=RANGE / 8**0.5))
    theirs = best_time(lambda: peer.structured([np.arange(512.0)] * 2, seed=0), 1)
    rows = [
        (f"Normals and two FFTs at {padded[0]} × {padded[1]}", bare),
        (f"femspde at {SIDE} × {SIDE}, set-up included", ours),
        ("GSTools (1,000 modes) at 512 × 512", theirs),
    ]
    report(
        [{"Work": work, "Seconds": seconds, "Ratio": seconds / bare} for work, seconds in rows],
        "grid",
    )


if __name__ == "__main__":
    main()

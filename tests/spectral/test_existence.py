"""Verdicts against Theorem 1 of Carrizo Vergara, Allard and Desassis, worked out on paper."""

import numpy as np
import pytest

import femspde as fs
from femspde import spectral as sp
from femspde.spectral import SPDE, dt, laplacian

x, y, z = map(sp.derivative, range(3))
square = sp.Symbol(lambda xi: sum(k**2 for k in xi), isotropic=True)


def of(function, symbol):
    return sp.Symbol(lambda xi: function(symbol(xi)))


ring = of(abs, 1 + laplacian)

FINITE = {
    "Gaussian": SPDE(of(np.exp, 1e6 * square), dim=3),
    "just below onset": SPDE(dt + (1 + laplacian) ** 2 + 1e-6),
    "steady flow": SPDE(1 + x + 2 * y - laplacian, dim=3),
    "falling ridge": SPDE(1 - (x + 2 * y) ** 2 + (1 - laplacian) ** 0.4),
    "oblique product": SPDE(((1 - (x + y) ** 2) * (1 - (x - y) ** 2)) ** 0.4),
    "barely smooth": SPDE((1 - laplacian) ** 0.505),
    "twice damped wave": SPDE((dt**2 + dt + 1 - laplacian) ** 2),
    "fractional flow": SPDE((dt + x + 1) ** 0.8 * (dt + 1) ** 0.7, dim=1),
}
GENERALISED = {
    "level ridge": SPDE((1 + x + 2 * y) ** 2),
    "level ridge in other units": SPDE((1 + 1e4 * x + 2e4 * y) ** 2),
    "slowly falling ridge": SPDE(1 - (x + 2 * y) ** 2 + (1 - laplacian) ** 0.3),
    "oblique product": SPDE((1 - (x + y) ** 2) * (1 - (x - y) ** 2) ** 0.2),
    "transport": SPDE(dt + x + 1),
    "borderline": SPDE((1 - laplacian) ** 0.5),
}
NOT_UNIQUE = {
    "mild ring": SPDE(ring**0.48 * (1 - laplacian)),
    "mild points": SPDE((1 + laplacian + x) ** 0.8),
    "mild line": SPDE(of(abs, x + y) ** 0.3 * (1 - laplacian)),
    "cancelled ring": SPDE(1 + laplacian, source=SPDE((1 - laplacian) ** 2 / (1 + laplacian))),
    "mild uneven points": SPDE(((1 + x**2) ** 2 - y**2 - z**2) ** 0.7, dim=3),
}
NO_SOLUTION = {
    "onset": SPDE(dt + (1 + laplacian) ** 2),
    "onset, multiplied out": SPDE(dt + 1 + 2 * laplacian + laplacian**2, dim=3),
    "onset, fractional": SPDE(dt**0.7 + (1 + laplacian) ** 2),
    "Helmholtz": SPDE(1e6 + laplacian, dim=3),
    "borderline ring": SPDE(ring**0.5 * (1 - laplacian)),
    "second ring": SPDE(ring**0.2 * of(abs, 9 + laplacian) ** 0.7 * (1 - laplacian)),
    "ring in the source": SPDE(1 - laplacian, source=SPDE(1 + laplacian)),
    "uneven points": SPDE(((1 + x**2) ** 2 - y**2 - z**2) ** 0.8, dim=3),
    "undamped oblique flow": SPDE(x + 2 * y - laplacian, dim=3),
    "exponential growth": SPDE(of(np.exp, -square)),
    "carried wave": SPDE((dt + x) ** 2 - laplacian + 1),
}


@pytest.mark.parametrize(
    ("models", "right"),
    [(FINITE, (True, True)), (GENERALISED, (True, False)), (NOT_UNIQUE, (False, True))],
)
def test_solutions_that_exist(models, right):
    for name, model in models.items():
        found = model.properties
        assert (found.exists, found.undecided) == (True, ()), name
        assert (found.unique, found.finite_variance) == right, name


@pytest.mark.parametrize("name", NO_SOLUTION)
def test_solutions_that_do_not(name):
    found = NO_SOLUTION[name].properties
    assert (found.exists, found.undecided) == (False, ())


def test_a_verdict_that_is_a_guess_says_so():
    """The spectrum is 1 / (ξ log ξ), which no power describes."""
    model = SPDE(sp.Symbol(lambda xi: np.sqrt((2 + abs(xi[0])) * np.log(2 + abs(xi[0])))), dim=1)
    assert model.properties.undecided == ("finite_variance",)
    assert "cannot tell if the variance is finite" in str(model.properties)
    with pytest.warns(fs.ConvergenceWarning, match="guess"):
        model.simulate(8, padding=0, rng=0)


@pytest.mark.parametrize(
    ("symbol", "fault"),
    [
        (sp.Symbol(lambda xi: 3 + xi[0] + xi[0] ** 2 + xi[1] ** 2), "no real field"),
        (sp.Symbol(lambda xi: 1 + xi[0] ** 2 + 2 * xi[1] ** 2, isotropic=True), "direction"),
    ],
)
def test_a_symbol_without_its_symmetry_gets_a_warning(symbol, fault):
    with pytest.warns(fs.InputWarning, match=fault):
        assert SPDE(symbol).properties.exists

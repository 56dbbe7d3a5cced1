"""One seed gives one field on every processor: rounding must not decide anything about a draw."""

import numpy as np
import pytest

from femspde import spectral as sp
from femspde.spectral import laplacian
from femspde.spectral._roots import clipped_root

NUDGES = 1 + 1e-13 * np.array([-2, -1, 1, 2])


def assert_same(draws, expected):
    np.testing.assert_allclose(draws, expected, rtol=0, atol=1e-7 * np.abs(expected).max())


def operator_motion(exponent, shape):
    model = sp.OperatorFractionalBrownian(exponent, dim=len(shape))
    return model.simulate(shape, 0.7, size=2, rng=0)


def on_sphere(model, times=None):
    return model.on_sphere(1).simulate((4, 6), times=times, rng=0)


# Each takes a factor next to 1.
THROUGH_EIGENVECTORS = {
    "scalar_motion": lambda c: sp.FractionalBrownian(0.3 * c).simulate(12, rng=0),
    "operator_motion": lambda c: operator_motion([[0.3 * c, 0.2], [-0.1, 0.6]], (10,)),
    "equal_exponents": lambda c: operator_motion([[0.4, c - 1], [c - 1, 0.4]], (4, 3)),
    "dense_motion": lambda c: operator_motion([[0.1, 3 * c], [0, 0.9]], (4, 4)),
    "sphere": lambda c: on_sphere(sp.matern(range=1.5 * c, nu=0.5)),
    "sphere_in_time": lambda c: on_sphere(sp.demf("B", range_space=2 * c), [0, 0.3, 0.6, 5]),
}
THROUGH_TIES = {
    "nearest_alias": lambda c: sp.evolving_matern(alpha=3).simulate(
        (12, 12), (0.3 * c, 0.7), times=[0, 0.01], padding=0, rng=0
    ),
    "given_padding": lambda c: sp.matern(dim=1).simulate(8, 0.5 * c, padding=4, rng=0),
    "default_padding": lambda c: sp.whittle(alpha=0.4, dim=1).simulate(6, 0.1 * c, rng=0),
    "bessel_directions": lambda c: sp.bessel(kappa=c).simulate((12, 16), rng=0),
    # |ξ| S is flat at low frequencies, so it has no peak that could set the scale.
    "flat_power": lambda c: sp.SPDE(c * (-laplacian) ** 0.25 * (1 - laplacian)).simulate(
        (6, 6), 4.0, rng=0
    ),
}
DRAWS = THROUGH_EIGENVECTORS | THROUGH_TIES


@pytest.mark.parametrize("name", DRAWS)
def test_a_nudge_to_the_model_only_nudges_the_draws(name):
    expected = DRAWS[name](1.0)
    for factor in NUDGES:
        assert_same(DRAWS[name](factor), expected)


@pytest.mark.parametrize("name", THROUGH_EIGENVECTORS)
def test_draws_do_not_depend_on_the_choice_of_eigenvectors(name, monkeypatch, rng):
    expected = DRAWS[name](1.0)
    eigh = np.linalg.eigh

    def another_eigh(matrices):
        """As valid an answer: the vectors are flipped, and rotated where their values are equal."""
        values, vectors = eigh(matrices)
        gaps = np.abs(values[..., None] - values[..., None, :])
        equal = gaps <= 1e-15 * np.abs(values).max(axis=-1)[..., None, None]
        rotations = np.linalg.qr(equal * rng.normal(size=gaps.shape)).Q
        return values, -vectors @ rotations

    monkeypatch.setattr(np.linalg, "eigh", another_eigh)
    assert_same(DRAWS[name](1.0), expected)


def test_rounding_adds_no_noise_where_there_is_no_variance(rng):
    basis = np.linalg.qr(rng.normal(size=(30, 2))).Q
    projection = basis @ basis.T  # its own root
    np.testing.assert_allclose(clipped_root(projection), projection, rtol=0, atol=1e-12)

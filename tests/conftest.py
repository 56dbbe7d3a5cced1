import gc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import femspde as fs
from femspde.linalg import cholmod_obstacle

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

DATA = Path(__file__).parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption(
        "--seed-offset",
        type=int,
        default=0,
        metavar="N",
        help="run on the Nth other set of random numbers, to find tests that pass by luck",
    )


def pytest_configure(config):
    offset, default_rng = config.getoption("--seed-offset"), np.random.default_rng

    def shifted(seed=None):
        # Longer seeds were drawn from a shifted generator, and also go to unpatched processes.
        written = isinstance(seed, int) and 0 <= seed < 2**32
        return default_rng([seed, offset] if written else seed)

    if offset:
        patch = pytest.MonkeyPatch()
        patch.setattr(np.random, "default_rng", shifted)
        config.add_cleanup(patch.undo)


def pytest_collection_finish():
    # Sweeping the imported libraries' objects again and again takes a good share of the run.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def original_seeds(request):
    """For tests that compare with stored results or another process, which no offset reaches."""
    if request.config.getoption("--seed-offset"):
        pytest.skip("its seeds are part of its data")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public reference data, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("the reference data in ../shared/data are absent")
    return DATA


@pytest.fixture(params=["scikit-sparse", "cvxopt", "superlu"])
def backend(request, monkeypatch):
    if request.param != "superlu" and (obstacle := cholmod_obstacle(request.param)):
        pytest.skip(obstacle)
    monkeypatch.setenv("FEMSPDE_BACKEND", request.param)
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def coarse():
    """About 70 irregular nodes that cover the unit square."""
    grid = fs.grid_mesh(*[np.linspace(-0.2, 1.2, n) for n in (9, 8)], margin=0)
    return fs.Mesh(
        grid.vertices + np.random.default_rng(1).uniform(-0.04, 0.04, (72, 2)), grid.cells
    )


@pytest.fixture(scope="session")
def fine():
    return fs.grid_mesh(*[np.linspace(0, 1, 41)] * 2, margin=0.5)


@pytest.fixture
def stations(rng):
    """Sixty rows on the unit square, over five time units."""
    table = pd.DataFrame(rng.random((60, 2)), columns=["x", "y"])
    table = table.assign(
        w=rng.normal(size=60), t=rng.uniform(0, 5, 60), g=rng.choice(list("abcd"), 60)
    )
    return table.assign(z=2 + table.w + np.sin(4 * table.x) + rng.normal(0, 0.4, 60))

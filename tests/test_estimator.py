import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

import femspde as fs
from femspde.estimator import KrigingRegressor


@pytest.mark.filterwarnings(
    "ignore::femspde.ConvergenceWarning"
)  # the checks' data are not spatial
@parametrize_with_checks([KrigingRegressor(max_edge=1.0, margin=5.0)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_is_krige_and_uses_covariates(stations):
    points = stations[["x", "y"]]
    mean, sd = KrigingRegressor().fit(points, stations.z).predict(points[:5], return_std=True)
    np.testing.assert_allclose(
        np.c_[mean, sd],
        fs.krige(points, stations.z, points[:5], kind="observation")[["mean", "sd"]],
    )
    assert (
        cross_val_score(KrigingRegressor(), stations[["x", "y", "w"]], stations.z, cv=3).mean()
        > 0.7
    )

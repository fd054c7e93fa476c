import pytest
from sklearn.utils.estimator_checks import check_estimator

from vbdr import DensityRegressor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # about the checks' tiny and constant tables
@pytest.mark.parametrize(
    "estimator",
    [
        DensityRegressor(2, n_init=1, learn_features=False),
        pytest.param(DensityRegressor(), marks=pytest.mark.optimised),
    ],
    ids=["small", "default"],
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []

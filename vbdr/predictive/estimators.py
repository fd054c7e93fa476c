"""Reaching the estimator inside a pipeline or a search."""

from typing import Any, Protocol

from numpy.typing import ArrayLike

from vbdr.predictive.wrappers.host import NumpyDistribution


class DensityEstimator(Protocol):
    def predict_dist(self, X: object, exposure: ArrayLike | None = None) -> NumpyDistribution: ...


def unwrap(estimator: Any, X: object) -> tuple[DensityEstimator, object]:
    """The estimator that has `predict_dist`, and X as it reaches that one."""
    while not hasattr(estimator, "predict_dist"):
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif hasattr(estimator, "steps"):
            for _, step in estimator.steps[:-1]:
                skipped = step is None or isinstance(step, str) or not hasattr(step, "transform")
                X = X if skipped else step.transform(X)
            estimator = estimator.steps[-1][1]
        else:
            advice = " Fit it, with refit on." if hasattr(estimator, "refit") else ""
            if hasattr(estimator, "inverse_func"):
                advice = " Use DensityRegressor's own target_transform or support instead."
            raise TypeError(
                f"{type(estimator).__name__} has no predict_dist, so it has no density.{advice}"
            )
    return estimator, X


def predict_dist(
    estimator: object, X: object, exposure: ArrayLike | None = None
) -> NumpyDistribution:
    """The distribution of y at each row, from a `DensityRegressor` or whatever ends in one.

    That may be a scikit-learn pipeline, a fitted search, or any nesting of those. A model that
    was fitted with an `exposure` needs that of these rows.

    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> regressor = vbdr.DensityRegressor(2, n_init=1, learn_features=False, random_state=0)
    >>> pipeline = make_pipeline(StandardScaler(), regressor).fit(data.x[:, 1:], data.y)
    >>> vbdr.predict_dist(pipeline, [[0.0], [1.0]]).batch_shape
    (2,)
    """
    last, X = unwrap(estimator, X)
    return last.predict_dist(X) if exposure is None else last.predict_dist(X, exposure=exposure)

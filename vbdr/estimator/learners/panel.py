"""The learners of one response, and the few columns into which their predictions are put."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, optimize

from vbdr._base import platform, pool
from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.features.screening import effective_size
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import Kind, Learner, Task
from vbdr.estimator.learners.trees.spread import Spread
from vbdr.estimator.learners.trend import Trend
from vbdr.extend import Pytree, static

_MOST_WEIGHT = 1.5  # trees shrink their predictions, so the weights may sum to more than 1
_ROWS_PER_THREAD = 1500  # fewer would not repay starting one


class Stack(Pytree):
    """A weighted sum of the learners' best predictions."""

    intercept: Float[np.ndarray, ""]
    weights: Float[np.ndarray, " learners"]

    def centre(self, predictions: Sequence[np.ndarray]) -> Float[np.ndarray, " N"]:
        return (
            self.intercept
            + np.column_stack([prediction[:, 0] for prediction in predictions]) @ self.weights
        )


def fit_stack(task: Task, predictions: Sequence[np.ndarray]) -> tuple[Stack, float]:
    """Non-negative least squares, and the nats that it gains over the mean.

    The out-of-fold prediction of a learner that knows nothing runs against y. A negative weight
    would turn that into a leak.
    """
    columns = np.column_stack([*(prediction[:, 0] for prediction in predictions), task.y])
    means = np.average(columns, 0, task.weights)
    factor = linalg.qr((columns - means) * np.sqrt(task.weights)[:, None], mode="economic")[1]
    weights, misfit = optimize.nnls(factor[:, :-1], factor[:, -1], maxiter=1000)
    # Predictions that hardly vary would be stretched without limit, and their noise with them.
    weights /= max(1, weights.sum() / _MOST_WEIGHT)
    total = np.linalg.norm(factor[:, -1]) + 1e-12
    gain = effective_size(task.weights) * np.log(total / (misfit + 1e-6 * total))
    return Stack(np.array(means[-1] - means[:-1] @ weights), weights), float(gain)


class Panel(Learner):
    """Learners predict y less its drift with the `dates`, and only inside the training range.

    The columns of a prediction are the stacked centre, each other prediction's difference from it,
    the novelties, and the log spread. Beyond the dates, the centre comes from `forecast`, a stack
    of the learners that do not lean on rows nearby in time.
    """

    learners: tuple[Learner, ...]
    stack: Stack
    forecast: Stack
    spread: Spread | None
    trend: Trend
    dates: Int[np.ndarray, " dates"]
    least_spread: Float[np.ndarray, ""]
    reduced: bool = static()  # give only the centre and the spread

    @property
    def kind(self) -> Kind:
        return Kind("panel")

    @property
    def names(self) -> tuple[str, ...]:
        names = (
            g.kind.name for g, w in zip(self.learners, self.stack.weights, strict=True) if w > 0
        )
        return (*names, *["randomised trees"] * (self.spread is not None))

    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        count = min(platform.num_cores(), len(inputs.z) // _ROWS_PER_THREAD)
        if count < 2:
            return self._predict(inputs)
        parts = map(inputs.take, np.array_split(np.arange(len(inputs.z)), count))
        with one_blas_thread():
            return np.concatenate(pool.map(self._predict, parts))

    def _predict(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        inside = inputs._replace(z=self.trend.clip(inputs.z))
        predictions = [learner.predict(inside) for learner in self.learners]
        spread = (
            None if self.spread is None else self.spread.predict(inside, self.hints(predictions))
        )
        return self.columns(inputs, predictions, spread)

    def drift(self, inputs: Inputs) -> Float[np.ndarray, " N"]:
        inside = self.trend.clip(inputs.z)[:, self.dates]
        return inside @ self.trend.overall[self.dates] + self.trend.rise(inputs)

    def hints(self, predictions: Sequence[np.ndarray]) -> Float[np.ndarray, "N hints"]:
        """What may tell the size of the error: the centre, and how the learners disagree."""
        centre = self.stack.centre(predictions)
        pairs = list(zip(self.learners, predictions, strict=True))
        apart = (
            np.column_stack([g[:, : learner.kind.locations] for learner, g in pairs])
            - centre[:, None]
        )
        others = [g[:, learner.kind.locations :] for learner, g in pairs]
        return np.column_stack([centre, np.log(np.abs(apart).mean(1) + 1e-3), *others])

    def columns(
        self, inputs: Inputs, predictions: Sequence[np.ndarray], spread: np.ndarray | None
    ) -> Float[np.ndarray, "N outputs"]:
        known = (inputs.z == self.trend.clip(inputs.z))[:, self.dates].all(1)
        centre = np.where(known, self.stack.centre(predictions), self.forecast.centre(predictions))
        differences, novelties = [], []
        for index, (learner, prediction) in enumerate(zip(self.learners, predictions, strict=True)):
            # The centre and the other predictions determine the leading learner's.
            own = prediction[:, int(index == self.stack.weights.argmax()) : learner.kind.locations]
            differences.append((own - centre[:, None]) * known[:, None])
            novelties.append(
                prediction[
                    :, learner.kind.locations : learner.kind.locations + learner.kind.novelties
                ]
            )
        details = [] if self.reduced else differences + novelties
        spreads = [] if spread is None else [np.log(spread + self.least_spread)]
        return np.column_stack([centre + self.drift(inputs), *details, *spreads])


class Standardised(Learner):
    """Another learner's columns, centred, scaled, and held between `low` and `high`."""

    learner: Learner
    centre: Float[np.ndarray, " outputs"]
    scale: Float[np.ndarray, " outputs"]
    low: Float[np.ndarray, " outputs"]
    high: Float[np.ndarray, " outputs"]

    @property
    def kind(self) -> Kind:
        return self.learner.kind

    @property
    def names(self) -> tuple[str, ...]:
        return self.learner.names

    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        return self.apply(self.learner.predict(inputs))

    def apply(self, predictions: Float[np.ndarray, "N outputs"]) -> Float[np.ndarray, "N outputs"]:
        return (np.clip(predictions, self.low, self.high) - self.centre) / self.scale

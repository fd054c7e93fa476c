"""The guides of one response, and the few columns into which their guesses are put."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, optimize

from vbdr._base import platform, pool
from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.features.screening import effective_size
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.guides.base import Guide, Kind, Task
from vbdr.estimator.guides.trees.spread import Spread
from vbdr.estimator.guides.trend import Trend
from vbdr.extend import Pytree, static

_MOST_WEIGHT = 1.5  # trees shrink their guesses, so the weights may sum to more than 1
_ROWS_PER_THREAD = 1500  # fewer would not repay starting one


class Stack(Pytree):
    """A weighted sum of the guides' best guesses."""

    intercept: Float[np.ndarray, ""]
    weights: Float[np.ndarray, " guides"]

    def centre(self, guesses: Sequence[np.ndarray]) -> Float[np.ndarray, " N"]:
        return self.intercept + np.column_stack([guess[:, 0] for guess in guesses]) @ self.weights


def fit_stack(task: Task, guesses: Sequence[np.ndarray]) -> tuple[Stack, float]:
    """Non-negative least squares, and the nats that it gains over the mean.

    The held-out guess of a guide that knows nothing runs against y. A negative weight would turn
    that into a leak.
    """
    columns = np.column_stack([*(guess[:, 0] for guess in guesses), task.y])
    means = np.average(columns, 0, task.weights)
    factor = linalg.qr((columns - means) * np.sqrt(task.weights)[:, None], mode="economic")[1]
    weights, misfit = optimize.nnls(factor[:, :-1], factor[:, -1], maxiter=1000)
    # Guesses that hardly vary would be stretched without limit, and their noise with them.
    weights /= max(1, weights.sum() / _MOST_WEIGHT)
    total = np.linalg.norm(factor[:, -1]) + 1e-12
    gain = effective_size(task.weights) * np.log(total / (misfit + 1e-6 * total))
    return Stack(np.array(means[-1] - means[:-1] @ weights), weights), float(gain)


class Panel(Guide):
    """Guides guess y less its drift with the `dates`, and only inside the training range.

    The columns of a guess are the stacked centre, each other guess's difference from it, the
    novelties, and the log spread. Beyond the dates, the centre comes from `forecast`, a stack of
    the guides that do not lean on rows nearby in time.
    """

    guides: tuple[Guide, ...]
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
        names = (g.kind.name for g, w in zip(self.guides, self.stack.weights, strict=True) if w > 0)
        return (*names, *["randomised trees"] * (self.spread is not None))

    def guess(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        count = min(platform.num_cores(), len(inputs.z) // _ROWS_PER_THREAD)
        if count < 2:
            return self._guess(inputs)
        parts = map(inputs.take, np.array_split(np.arange(len(inputs.z)), count))
        with one_blas_thread():
            return np.concatenate(pool.map(self._guess, parts))

    def _guess(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        inside = inputs._replace(z=self.trend.clip(inputs.z))
        guesses = [guide.guess(inside) for guide in self.guides]
        spread = None if self.spread is None else self.spread.guess(inside, self.hints(guesses))
        return self.columns(inputs, guesses, spread)

    def drift(self, inputs: Inputs) -> Float[np.ndarray, " N"]:
        inside = self.trend.clip(inputs.z)[:, self.dates]
        return inside @ self.trend.overall[self.dates] + self.trend.rise(inputs)

    def hints(self, guesses: Sequence[np.ndarray]) -> Float[np.ndarray, "N hints"]:
        """What may tell the size of the error: the centre, and how the guides disagree."""
        centre = self.stack.centre(guesses)
        pairs = list(zip(self.guides, guesses, strict=True))
        apart = (
            np.column_stack([g[:, : guide.kind.locations] for guide, g in pairs]) - centre[:, None]
        )
        others = [g[:, guide.kind.locations :] for guide, g in pairs]
        return np.column_stack([centre, np.log(np.abs(apart).mean(1) + 1e-3), *others])

    def columns(
        self, inputs: Inputs, guesses: Sequence[np.ndarray], spread: np.ndarray | None
    ) -> Float[np.ndarray, "N outputs"]:
        known = (inputs.z == self.trend.clip(inputs.z))[:, self.dates].all(1)
        centre = np.where(known, self.stack.centre(guesses), self.forecast.centre(guesses))
        differences, novelties = [], []
        for index, (guide, guess) in enumerate(zip(self.guides, guesses, strict=True)):
            # The centre and the other guesses determine the leading guide's.
            own = guess[:, int(index == self.stack.weights.argmax()) : guide.kind.locations]
            differences.append((own - centre[:, None]) * known[:, None])
            novelties.append(
                guess[:, guide.kind.locations : guide.kind.locations + guide.kind.novelties]
            )
        details = [] if self.reduced else differences + novelties
        spreads = [] if spread is None else [np.log(spread + self.least_spread)]
        return np.column_stack([centre + self.drift(inputs), *details, *spreads])


class Standardised(Guide):
    """Another guide's columns, centred, scaled, and held between `low` and `high`."""

    guide: Guide
    centre: Float[np.ndarray, " outputs"]
    scale: Float[np.ndarray, " outputs"]
    low: Float[np.ndarray, " outputs"]
    high: Float[np.ndarray, " outputs"]

    @property
    def kind(self) -> Kind:
        return self.guide.kind

    @property
    def names(self) -> tuple[str, ...]:
        return self.guide.names

    def guess(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        return self.apply(self.guide.guess(inputs))

    def apply(self, guesses: Float[np.ndarray, "N outputs"]) -> Float[np.ndarray, "N outputs"]:
        return (np.clip(guesses, self.low, self.high) - self.centre) / self.scale

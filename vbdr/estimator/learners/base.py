"""What a learner is, and what it learns from."""

import abc
import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from typing_extensions import TypeVar

from vbdr.estimator.features.cross_fitting import CrossFit, Mask
from vbdr.estimator.features.encoding import Layout
from vbdr.estimator.features.scaling import Scaler
from vbdr.estimator.features.training import Inputs, Training
from vbdr.extend import Pytree

EVIDENCE = 4.0  # nats that out-of-fold predictions must gain to be believed
CROSS_TUNED_ROWS = 1200  # on more, tuning on all the folds flatters little, and saves most


class Kind(NamedTuple):
    """A learner's name, and what the columns of its predictions are."""

    name: str
    locations: int = 1  # the first columns are predictions of y
    novelties: int = 0  # the next tell how new the row is, and go to the gate as they are


class Learner(Pytree, abc.ABC):
    """A fitted learner, held as arrays."""

    @property
    @abc.abstractmethod
    def kind(self) -> Kind: ...

    @property
    def names(self) -> tuple[str, ...]:
        """The learners that its predictions come from."""
        return (self.kind.name,)

    @abc.abstractmethod
    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        """Its best prediction of y comes first. Any spare columns help to predict the spread."""


Fit = TypeVar("Fit", bound=Learner, default=Learner, covariant=True)


class Learned(NamedTuple, Generic[Fit]):
    """What `learn(task)` returns. Each training row is predicted without its own unit."""

    learner: Fit
    predictions: Float[np.ndarray, "N outputs"]


@dataclass(frozen=True)
class Task:
    """One response to be predicted. Features of no `importance` are left out.

    If censored rows were `filled` in, that holds how y changes if a coarse fold is left out.
    """

    rows: Training
    y: Float[np.ndarray, " N"]
    layout: Layout
    scaler: Scaler
    importance: Float[np.ndarray, " F"]
    seed: int
    filled: CrossFit[np.ndarray] | None = None

    @property
    def inputs(self) -> Inputs:
        return self.rows.inputs

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " N"]:
        return self.rows.weights / self.rows.weights.mean()

    @functools.cached_property
    def moments(self) -> tuple[Float[np.ndarray, " F"], Float[np.ndarray, "F F"]]:
        """The features' means, and their precision, with a ridge that keeps it from overfitting."""
        means = np.average(self.rows.z, 0, self.weights)
        centred = (self.rows.z - means) * np.sqrt(self.weights / len(self.y))[:, None]
        return means, np.linalg.inv(centred.T @ centred + 0.05 * np.eye(len(means)))

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def take(self, rows: np.ndarray) -> Self:
        return self.replace(rows=self.rows.take(rows), y=self.y[rows], filled=None)

    def y_from(self, kept: Mask) -> Float[np.ndarray, " N"]:
        """y, in which every filled-in value has seen only the rows `kept`."""
        return self.y if self.filled is None else self.y + self.filled.without(~kept)

    def z_from(self, kept: Mask) -> Float[np.ndarray, "N F"]:
        """z, in which every category's mean has seen only the rows `kept`.

        Held rows' means come from other folds already. But theirs would reach the training rows'
        means, and a flexible learner finds them there.
        """
        rows = self.rows.with_level_means(self.layout, self.scaler, kept)
        return (rows.z * (self.importance > 0)).astype(np.float32)

    def out_of_fold(self, fitted: CrossFit[Fit]) -> Float[np.ndarray, "N outputs"]:
        return fitted.out_of_fold(lambda learner, held: learner.predict(self.inputs.take(held)))

    def error(self, predictions: Float[np.ndarray, " N"]) -> float:
        return float(np.sqrt(np.mean(self.weights * (self.y - predictions) ** 2)))

    def generator(self, purpose: str) -> np.random.Generator:
        """A stream of its own, so that skipping one learner does not change another."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def some_rows(self, most: int, purpose: str) -> Int[np.ndarray, " rows"]:
        return np.sort(self.generator(purpose).permutation(len(self.y))[:most])

    def leading(self, most: int) -> Int[np.ndarray, " features"]:
        """The most important features, best first."""
        order = np.argsort(-self.importance, kind="stable")[:most]
        return order[self.importance[order] > 0]

"""The scikit-learn estimator."""

from collections.abc import Sequence
from typing import Literal, Self, cast, overload

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from vbdr import SoftmaxGate, Status
from vbdr._base import checks
from vbdr._base.durations import in_days
from vbdr._base.pipelines import refuse_reordered
from vbdr._base.programs import refuse_after_fork
from vbdr.estimator.calibration.calibrating import calibrated
from vbdr.estimator.density import JaxDensity, to_jax
from vbdr.estimator.features.encoding import ColumnChoice
from vbdr.estimator.features.reading.tables import TableLike
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.fitting import fit_table
from vbdr.estimator.partial_fit import learn_more
from vbdr.estimator.report import draws, effects, halves
from vbdr.estimator.report.summary import EstimatorSummary, summarise
from vbdr.estimator.response.reading import read_response
from vbdr.estimator.response.support import read_support
from vbdr.estimator.response.weights import WEIGHT_TYPES
from vbdr.estimator.settings import Settings
from vbdr.inference.bands import Band, band_of
from vbdr.predictive.censoring import exact_values
from vbdr.predictive.wrappers.host import NumpyDistribution


class DensityRegressor(RegressorMixin, BaseEstimator):
    """The whole conditional density p(y | x) of a table, with no tuning.

    It encodes and scales the columns, lets cheap learners predict y out of sample, fits several
    restarts of a mixture of experts to those predictions, and averages their densities. X is an
    array, a list of rows, or a pandas or Polars frame. y is `[N]`, or `[N, P]` for a joint density.
    All results are in the units of the data.

    Args:
        n_components: The number of experts K. Those that the data clearly do not need are emptied.
        n_init: The number of restarts to average. Any that clearly failed are left out.
        max_iter: The step limit of each restart.
        tol: The ELBO's gain per step and row below which a restart stops. A fit that uses no
            base learners goes on to a tenth of it.
        bound: The gate's bound: "tilted", "bouchard" or "jensen".
        selection: Select features, with spike-and-slab priors on the experts and the gate.
        learn_features: Let base learners (boosted trees, a Gaussian process and others) predict y,
            and fit the mixture to their predictions. They are dropped if they lower the ELBO,
            unless `fit` is given `groups`. They are never used with `selection`, or when the gate
            and the experts have different features. Without them every expert gets every feature.
        gate_features: The columns, by name or index, that the gate may use. The default is all.
        expert_features: The same for the experts.
        target_transform: "log" models log y, and "identity" models y as it is. The default may
            fit a skewed y on a transformed scale, if a quick additive fit and then the ELBO prefer
            it.
        resolution: The step to which y was rounded. The default detects it.
        random_state: A seed. The same seed gives the same fit.
        verbose: Show a progress bar.
        support: The values that y can take: "real", "positive", "count", "integer", or a pair such
            as (0, 1). Rows at a bound make a point mass there. "auto" finds counts, ratings, point
            masses of rows at the lowest or highest value, and a y that is plainly positive. For a
            vector y, each end of the pair is a number or has one for each column, and no mass lies
            on a bound.
        weight_type: "frequency" weights count rows. The scale of "relative" ones, such as a
            survey's, does not matter. "auto" takes fractions as relative, and refuses whole
            numbers that average over 3. Smaller ones count copies of a row, which add evidence
            only in a table so coarse that rows can be alike by chance.
        keep_rows: Let the fit hold its training rows. Two of the base learners predict from them,
            and `credible_band` and `average_effect` refit them. Without them, `vbdr.save` never
            needs `include_rows`.

    Attributes:
        n_components_: The number of experts in use in the fit that `summary` describes.
        n_iter_: The most steps that a restart took.
        converged_: Whether every restart converged.
        elbo_history_: Each restart's ELBO by step, on the standardised scale.
        support_: The support in use, in the form that `support` takes.
        resolution_: The rounding step in use, or 0.
        atoms_: Values of y that many rows share exactly.
        inclusion_probabilities_: With `selection`, each column's probability for the experts.
        gate_inclusion_probabilities_: The same for the gate.

    >>> x, y = vbdr.datasets.bimodal().sample(key, 300)
    >>> regressor = vbdr.DensityRegressor(random_state=0).fit(x, y)
    >>> regressor.n_components_, len(regressor.predict_dist([[0.0]]).modes()[0])
    (2, 2)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_init: int | str = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        bound: str = "tilted",
        selection: bool = False,
        learn_features: bool = True,
        gate_features: ColumnChoice = None,
        expert_features: ColumnChoice = None,
        target_transform: str | None = None,
        resolution: ArrayLike | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        verbose: bool = False,
        support: str | tuple[ArrayLike | None, ArrayLike | None] = "auto",
        weight_type: str = "auto",
        keep_rows: bool = True,
    ) -> None:
        self.n_components = n_components
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.bound = bound
        self.selection = selection
        self.learn_features = learn_features
        self.gate_features = gate_features
        self.expert_features = expert_features
        self.target_transform = target_transform
        self.resolution = resolution
        self.random_state = random_state
        self.verbose = verbose
        self.support = support
        self.weight_type = weight_type
        self.keep_rows = keep_rows

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = True
        return tags

    def _settings(self, seed: int | None = None) -> Settings:
        refuse_after_fork()
        count_or_auto = lambda name, value: None if value == "auto" else checks.count(name, value)
        checks.choice("target_transform", self.target_transform, (None, "log", "identity"))
        for flag in ("selection", "learn_features", "keep_rows"):
            checks.choice(flag, getattr(self, flag), (True, False))
        checks.choice("weight_type", self.weight_type, WEIGHT_TYPES)
        return Settings(
            num_experts=count_or_auto("n_components", self.n_components),
            num_members=count_or_auto("n_init", self.n_init),
            max_steps=checks.count("max_iter", self.max_iter),
            tol=float(checks.given("tol", self.tol, or_zero=True)),
            bound=SoftmaxGate(self.bound).bound,
            selection=bool(self.selection),
            learn_features=bool(self.learn_features),
            gate_features=self.gate_features,
            expert_features=self.expert_features,
            log=self.target_transform == "log",
            may_transform=self.target_transform is None,
            resolution=self.resolution,
            support=read_support(self.support),
            weight_type=self.weight_type,
            keep_rows=bool(self.keep_rows),
            seed=_seed(self.random_state) if seed is None else seed,
            verbose=bool(self.verbose),
        )

    def fit(
        self,
        X: TableLike,
        y: TableLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Fit the density. See `weight_type` for what `sample_weight` means.

        y may come from `vbdr.censored`. Durations are taken in days.

        `groups` labels rows that belong together, such as a patient's. The base learners are then
        judged on groups that they have not seen, so that intervals hold for new groups. `summary`
        and `average_effect` allow for the groups too.

        `exposure` is the time, area or population over which each y was counted. The expected count
        is then proportional to it. Pass the new rows' own to `predict` and `predict_dist`.
        """
        refuse_reordered(X=X, y=y, sample_weight=sample_weight, groups=groups, exposure=exposure)
        return self._adopt(fit_table(self._settings(), X, y, sample_weight, groups, exposure))

    def partial_fit(
        self, X: TableLike, y: TableLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn from one more batch of rows, without the earlier ones.

        The first 2,000 rows fix the encoding, the base learners, the selected features and the
        experts in use, so they should be representative. Until there are that many they are kept,
        and fitted afresh each time that they double. After `fit`, it is that fit which fixes those.
        """
        refuse_reordered(X=X, y=y, sample_weight=sample_weight)
        fitted = getattr(self, "_fitted", None)
        return self._adopt(learn_more(self._settings(), fitted, X, y, sample_weight))

    def calibrate(self, X: TableLike, y: TableLike) -> Self:
        """Adjust the predictive distributions to rows that were not used for fitting.

        Central intervals then hold their level on new rows like these (split conformal prediction),
        and stay those of a full distribution. `fit` and `partial_fit` clear the adjustment.
        """
        refuse_reordered(X=X, y=y)
        self._fitted = calibrated(self._require_fit(), X, y)
        return self

    def _adopt(self, fitted: Fitted) -> Self:
        for stale in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, stale)
        self._fitted, self._halves = fitted, halves.Halves()
        self.n_features_in_ = len(fitted.encoder.coders)
        if fitted.encoder.named:
            labels = fitted.encoder.labels or ()
            self.feature_names_in_ = np.fromiter(labels, object, len(labels))
        self.n_components_ = len(fitted.summarised.members[0].in_use)
        self.elbo_history_ = [member.history for member in fitted.members]
        self.n_iter_ = max(map(len, self.elbo_history_))
        self.converged_ = all(member.status == Status.CONVERGED for member in fitted.members)
        response = fitted.predictor.response
        resolution = response.resolution
        self.resolution_ = float(resolution[0]) if len(resolution) == 1 else resolution
        self.support_, self.atoms_ = response.support_name, response.atoms
        if fitted.inclusion is not None and fitted.gate_inclusion is not None:
            self.inclusion_probabilities_ = fitted.by_column(fitted.inclusion)
            self.gate_inclusion_probabilities_ = fitted.by_column(fitted.gate_inclusion)
        return self

    def _stored(self) -> tuple[dict[str, object], Fitted | None]:
        """What `save` keeps: the arguments as plain values, and the fit if there is one."""
        arguments = self.get_params()
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            arguments["random_state"] = None  # a generator has moved on; the fit keeps its own seed
        for name in ("gate_features", "expert_features"):
            if not isinstance(arguments[name], str | int | tuple | np.generic | np.ndarray | None):
                arguments[name] = list(arguments[name])
        arguments["resolution"] = in_days(self.resolution)
        if not isinstance(self.support, str):
            arguments["support"] = tuple(map(in_days, self.support))
        return arguments, getattr(self, "_fitted", None)

    def _require_fit(self) -> Fitted:
        check_is_fitted(self)
        refuse_after_fork()
        return self._fitted

    @overload
    def predict(
        self, X: TableLike, return_std: Literal[False] = False, exposure: ArrayLike | None = None
    ) -> np.ndarray: ...
    @overload
    def predict(
        self, X: TableLike, return_std: Literal[True], exposure: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray]: ...
    @overload
    def predict(
        self, X: TableLike, return_std: bool, exposure: ArrayLike | None = None
    ) -> np.ndarray | tuple[np.ndarray, ...]: ...
    def predict(
        self, X: TableLike, return_std: bool = False, exposure: ArrayLike | None = None
    ) -> np.ndarray | tuple[np.ndarray, ...]:
        """The mean of y at each row, and with `return_std` also its standard deviation."""
        refuse_reordered(X=X, exposure=exposure)
        fitted = self._require_fit()
        names = ("mean", "std")[: 1 + bool(return_std)]
        found = fitted.moments(fitted.exposed(X, exposure), *names)
        return tuple(found) if return_std else found[0]

    def score(
        self,
        X: TableLike,
        y: TableLike,
        sample_weight: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """R² of `predict`. To score the whole density, see `vbdr.metrics`."""
        refuse_reordered(X=X, y=y, sample_weight=sample_weight, exposure=exposure)
        values = read_response(exact_values(cast(ArrayLike, y), "R²")).lower
        return r2_score(values, self.predict(X, exposure=exposure), sample_weight=sample_weight)

    def predict_dist(self, X: TableLike, exposure: ArrayLike | None = None) -> NumpyDistribution:
        """The distribution of y at each row, with batch shape `[N]`."""
        refuse_reordered(X=X, exposure=exposure)
        fitted = self._require_fit()
        return fitted.predictor.distribution(fitted.exposed(X, exposure))

    def summary(self, level: float = 0.9) -> EstimatorSummary:
        """The experts and the gate of the best restart, with credible intervals at `level`.

        Restarts number their experts differently, so their coefficients cannot be averaged as
        their densities are. This describes one that is linear in the table's own features, with no
        base learners, after deleting any expert whose loss raises the ELBO. On a wide table it has
        only the 31 most relevant features, and its notes say so.
        """
        return summarise(self._require_fit(), level)

    def gate_weights(self, X: TableLike) -> np.ndarray:
        """The weight of each expert of `summary` at each row, `[N, n_components_]`."""
        return self._densities(X, 200).weights.mean(0)

    def sample_posterior(
        self,
        num_draws: int = 1000,
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
    ) -> dict[str, np.ndarray]:
        """Draws of the parameters of `summary`, in the units of the data.

        "coefficients" and "gate_coefficients" (log-odds against expert 0) are
        `[num_draws, n_components_, terms]`, and "noise_scale" is `[num_draws, n_components_]`.
        `get_term_names` names the terms.
        """
        fitted = self._require_fit()
        return draws.in_user_units(
            fitted, draws.white_noise(fitted, num_draws, _seed(random_state))
        )

    def get_term_names(self) -> list[str]:
        """The names along the last axis of `sample_posterior`'s coefficients."""
        return self._require_fit().term_names

    def credible_band(
        self,
        X: TableLike,
        of: str = "mean",
        at: ArrayLike | None = None,
        *,
        level: float = 0.9,
        num_draws: int = 1000,
    ) -> Band:
        """A pointwise band (lower, median, upper) for what the predictions estimate.

        `of` is "mean"; "density" at y = `at`; "cdf", which is P(y ≤ `at`); or the `at` "quantile".

        A fit with no base learners and no transformation takes `num_draws` from its posterior. Any
        other is refitted to ten halves of its rows, once, and the band lies about its own
        prediction.
        """
        fitted = self._require_fit()
        if fitted.has_posterior():
            return band_of(self._densities(X, num_draws), of, at, level)
        return halves.band(fitted, self._refitted, fitted.inputs(X), of, at, level)

    def average_effect(
        self,
        X: TableLike,
        feature: str | int,
        values: Sequence[object],
        of: str = "mean",
        at: ArrayLike | None = None,
        level: float = 0.9,
    ) -> Band:
        """The change (lower, median, upper) when `feature` goes from `values[0]` to `values[1]`.

        The change is in `of`, as in `credible_band`, and is averaged over the rows of X. For a fit
        with base learners or a transformation, it is the cross-fitted, doubly robust estimate. The
        effect is causal only if X holds everything that moves both the feature and y.
        """
        fitted = self._require_fit()
        return effects.average_effect(fitted, self._refitted, X, feature, values, of, at, level)

    def _refitted(self) -> halves.Halves:
        settings = self._settings(self._fitted.seed)
        self._halves = self._halves or halves.fit_halves(settings, self._fitted)
        return self._halves

    def to_jax(self) -> JaxDensity:
        """`predict_dist` as a pytree that can be called under `jit`, `vmap` and `scan`.

        It takes a numeric array with the columns in the order of training, in which NaN is a
        missing value. A frame's columns are matched by name. A fit without base learners is pure
        JAX, and has gradients. Base learners run on the host, and refuse a gradient in x.
        """
        return to_jax(self._require_fit())

    def _densities(self, X: TableLike, num_draws: int) -> NumpyDistribution:
        fitted = self._require_fit()
        white = draws.white_noise(fitted, num_draws, _seed(0))
        return draws.densities(fitted, fitted.inputs(X), white)


def _seed(random_state: int | np.random.RandomState | np.random.Generator | None) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))

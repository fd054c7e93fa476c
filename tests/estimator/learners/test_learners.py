"""Each base learner against brute force or its own library, and none against a row's own y."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from vbdr.estimator.features.cross_fitting import cross_fit
from vbdr.estimator.features.preparing import training_rows
from vbdr.estimator.features.reading.tables import read_table
from vbdr.estimator.learners import additive, gaussian_process, neighbours, networks, ridge
from vbdr.estimator.learners.base import Task
from vbdr.estimator.learners.choosing import choose_learners
from vbdr.estimator.learners.trees import boosting, spread
from vbdr.estimator.learners.trees.arrays import Trees
from vbdr.estimator.learners.tuning import untuned

GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=(600, 4))
TRUTH = np.sin(2 * X[:, 0]) + 0.5 * X[:, 1] * X[:, 2]
Y = TRUTH + 0.3 * GENERATOR.normal(size=600)


def task_of(x, y, groups=None):
    encoder, scaler, rows, _ = training_rows(read_table(x), y[:, None], np.ones(len(y)), groups, 0)
    return Task(rows, rows.y[:, 0], encoder.layout(), scaler, scaler.varying * 1.0, 0)


@pytest.mark.quick
@pytest.mark.parametrize("stretches", [1, 7])
def test_trees_as_arrays_predict_what_their_library_does(stretches):
    pytest.importorskip("lightgbm")
    task = task_of(X.round(1), Y)
    booster = boosting.Booster(task, kept := task.rows.coarse_folds > 0)
    expected = [booster.grow() for _ in range(stretches)][-1]
    trees = Trees.of(booster.trees(20 * stretches)[0], 1.0)
    found = booster.mean + trees.predict(task.inputs.z[~kept])
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_tree_with_a_loop_is_an_error_and_not_a_hang():
    trees = Trees(
        np.array([0]), np.zeros(3, int), np.zeros(3, "f4"), np.array([[1, 1], [2, 2], [1, 1]])
    )
    with pytest.raises(ValueError, match="damaged"):
        trees.predict(X)


def test_randomised_trees_stand_in_where_lightgbm_cannot_load(monkeypatch):
    monkeypatch.setattr(boosting, "lightgbm", None)
    task = task_of(X, Y)
    assert task.error(boosting.learn(task).predictions[:, 0]) < 0.7 * Y.std()


@pytest.mark.quick
def test_tuning_gradients_match_differences():
    generator, owners = np.random.default_rng(1), np.array([0, 1, 2, 2])
    evidence = lambda p: gaussian_process.negative_log_evidence(
        p, X[:50], owners, Y[:50], np.ones(50)
    )
    pairs = neighbours.Pairs(generator.random((30, 8, 2)), *generator.random((3, 30, 8)))
    for function in (evidence, lambda p: neighbours.tuning_loss(p, pairs)):
        at = 0.3 * generator.normal(size=4)
        numeric = optimize.approx_fprime(at, lambda p, f=function: f(p)[0], 1e-7)
        np.testing.assert_allclose(function(at)[1], numeric, atol=1e-5)


def test_the_process_leaves_out_a_whole_fold_as_a_refit_would():
    task = task_of(X[:90], Y[:90], np.arange(90) // 2 % 40)
    tuned = gaussian_process._tune(task)
    learner, predictions = untuned(task, gaussian_process._trainer(task, tuned))
    y = task.y - learner.offset
    distance = np.linalg.norm(learner.points[:, None] - learner.points, axis=2)
    kernel = (1 + distance) * np.exp(-distance)
    for fold in range(0, 20, 3):
        out = (task.rows.folds == fold) & (
            task.rows.units % 3 == task.rows.units[task.rows.folds == fold][0] % 3
        )
        solved = np.linalg.solve(
            kernel[~out][:, ~out] + tuned.noise * np.eye((~out).sum()), y[~out]
        )
        expected = learner.offset + kernel[out][:, ~out] @ solved
        np.testing.assert_allclose(predictions[out, 0], expected, atol=1e-5)


LEARNERS = {
    "ridge": lambda task: task.out_of_fold(ridge.learn(task)[1])[:, 0],
    "boosting": lambda task: boosting.learn(task).predictions[:, 0],
    "process": lambda task: gaussian_process.learn(task, task.y).predictions[:, 0],
    "neighbours": lambda task: neighbours.learn(task).predictions[:, 0],
    "networks": lambda task: networks.learn(task).predictions[:, 0],
    "spread": lambda task: spread.learn(task, np.empty((len(task.y), 0)))[1],
}


@pytest.mark.quick
def test_cross_fit_gives_each_row_the_fit_that_left_it_out():
    folds, y = np.array([7, 2, 7, 5, 2, 7]), 10.0 ** np.arange(6)
    fitted = cross_fit(folds, lambda kept: y[kept].sum())
    found = fitted.out_of_fold(lambda total, held: total + y[held] / 2)
    np.testing.assert_array_equal(found, (folds[:, None] != folds) @ y + y / 2)


@pytest.mark.parametrize("learner", LEARNERS)
def test_no_prediction_knows_its_own_row_its_copy_or_its_category(learner):
    noise = np.random.default_rng(2).normal(size=300)
    frame = pd.DataFrame(X[:300]).assign(shop=[f"s{i % 100}" for i in range(300)])
    # Copies differ slightly in y, so that they are not merged.
    task = task_of(pd.concat([frame, frame]), np.r_[noise, noise + 1e-3])
    predictions = LEARNERS[learner](task)
    assert task.error(predictions) > 0.98 * noise.std()
    # A base learner that overfits can err widely and still leak. Chance gives 0 ± 0.06 on 300 rows.
    assert np.corrcoef(predictions, task.y)[0, 1] < 0.15


@pytest.mark.parametrize("copies", [0, 90])
def test_neighbours_look_up_a_known_row_only_if_the_table_repeats_rows(copies):
    rows = np.r_[:600, :copies]
    task = task_of(X[rows], Y[rows])
    nearest = neighbours.learn(task).learner.predict(task.inputs)[:, 1]
    assert np.isclose(nearest, task.y, atol=1e-5).mean() == (1 if copies else 0)


@pytest.mark.slow
def test_held_out_errors_are_those_of_new_rows():
    task = task_of(X[:400], Y[:400])
    chosen = choose_learners(additive.learn(task), reduced=True)
    inputs = task.inputs._replace(z=task.scaler.apply(X[400:]), levels=np.empty((200, 0), int))
    fresh = np.std(Y[400:] - chosen.panel.predict(inputs)[:, 0])
    assert fresh < 0.55 * Y.std()
    assert 0.85 < fresh / chosen.errors.std() < 1.15
    assert chosen.importance.argmin() == 3

"""Sixteen everyday tables: vbdr's defaults against untuned and tuned tree ensembles."""

import argparse
import contextlib
import warnings
from unittest import mock

import numpy as np
from scipy import stats

import vbdr
from benchmarks.common import announce, installed, table, timed
from benchmarks.tables import everyday_data as data
from benchmarks.tables import tree_peers
from vbdr.estimator.ensemble import candidates, listing, weighing
from vbdr.estimator.learners import choosing, gaussian_process, neighbours

PEERS = {
    "CatBoost": (tree_peers.catboost, "catboost"),
    "forest": (tree_peers.quantile_forest, "quantile_forest"),
    "tuned": (tree_peers.tuned_boosting, "lightgbm"),
}


def blinded(module):
    """The learner still ranks features and finds trends, but its predictions of y are noise."""
    learn = module.learn

    def learn_blindly(task, **options):
        learner, predictions = learn(task, **options)
        return choosing.Learned(learner, task.generator("ablation").permutation(predictions))

    return mock.patch.object(
        choosing, module.__name__.split(".")[-1], mock.Mock(learn=learn_blindly)
    )


def tuned_once(task, tune, trainer):
    return gaussian_process.untuned(task, trainer(task, tune(task)))


def without_ridge():
    choose = listing.choose_learners

    def choose_blindly(model, *options):
        shuffled = model.task.generator("ablation").permutation(model.predictions)
        return choose(model._replace(predictions=shuffled), *options)

    return mock.patch.object(listing, "choose_learners", choose_blindly)


ABLATIONS = {
    "boosting": lambda: blinded(choosing.boosting),
    "ridge": without_ridge,
    "process": lambda: mock.patch.object(gaussian_process, "learn", lambda *_: None),
    "neighbours": lambda: mock.patch.object(neighbours, "learn", lambda _: None),
    "networks": lambda: mock.patch.object(choosing, "_SMOOTH", 0),
    "spread": lambda: mock.patch.object(
        choosing, "_with_spread", lambda _, panel, *a: (panel, None)
    ),
    "lightgbm": lambda: mock.patch.object(choosing.boosting, "lightgbm", None),
    "raw-features": lambda: mock.patch.object(listing, "_raw_features", lambda *_: np.arange(0)),
    "reduced": lambda: mock.patch.object(listing, "_centre_and_spread", lambda *_: None),
    "gate-scale": lambda: mock.patch.object(candidates, "_GATE_SCALE", 2.0),
    "averaging-plain": lambda: mock.patch.object(weighing, "_CLEAR_GAIN", 0),
    "cross-tuning": lambda: mock.patch.object(gaussian_process, "cross_tuned", tuned_once),
}


def run_vbdr(X, y, X_test, y_test):
    regressor, seconds = timed(lambda: vbdr.DensityRegressor(random_state=0).fit(X, y))
    dist = regressor.predict_dist(X_test)
    quantiles = dist.quantile(data.LEVELS[:, None])
    return {
        "crps": data.crps(quantiles, y_test),
        "covers": data.coverage(quantiles, y_test),
        "rmse": np.sqrt(np.mean((dist.mean() - y_test) ** 2)),
        "nll": vbdr.metrics.log_score(dist, y_test).mean(),
        "seconds": seconds,
    }


def run_peer(fit, X, y, X_test, y_test):
    predict, seconds = timed(lambda: fit(X, y))
    return {"crps": data.crps(predict(X_test), y_test), "seconds": seconds}


def compare(splits, peers):
    ours = [run_vbdr(*split) for split in splits.values()]
    theirs = {name: [run_peer(PEERS[name][0], *s) for s in splits.values()] for name in peers}
    column = lambda runs, score: np.array([run[score] for run in runs])
    untuned = [column(theirs[name], "crps") for name in peers if name != "tuned"]
    ratios = (
        {"over the better untuned": column(ours, "crps") / np.min(untuned, 0)} if untuned else {}
    )
    if "tuned" in peers:
        ratios["over tuned"] = column(ours, "crps") / column(theirs["tuned"], "crps")
    rows = [
        [
            name,
            f"{run['crps']:.4g}",
            *(f"{ratio[index]:.3f}" for ratio in ratios.values()),
            f"{run['rmse']:.4g}",
            f"{run['nll']:.3f}",
            f"{run['covers']:.1%}",
            f"{run['seconds']:.1f}",
        ]
        for index, (name, run) in enumerate(zip(splits, ours, strict=True))
    ]
    for name, average in {"median": np.median, "geometric mean": stats.gmean}.items():
        rows.append([name, "", *(f"{average(r):.3f}" for r in ratios.values()), *[""] * 4])
    table(["table", "CRPS", *ratios, "RMSE", "NLL", "6% to 94% covers", "fit, s"], rows)
    totals = {
        name: column(runs, "seconds").sum() for name, runs in {"vbdr": ours, **theirs}.items()
    }
    table(["all fits", *totals], [["seconds", *(f"{total:.1f}" for total in totals.values())]])


def ablate(splits, names):
    rows, full = [], None
    for name in ["nothing", *names]:
        with contextlib.nullcontext() if full is None else ABLATIONS[name]():
            runs = [run_vbdr(*split) for split in splits.values()]
        scores = np.array([run["crps"] for run in runs])
        full = scores if full is None else full
        ratios = scores / full
        worst = f"{ratios.max():.3f} ({list(splits)[ratios.argmax()]})"
        seconds = sum(run["seconds"] for run in runs)
        rows.append([name, f"{stats.gmean(ratios):.3f}", worst, f"{seconds:.0f}"])
    table(["without", "CRPS over the full fit's", "worst", "all fits, s"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=list(data.SOURCES), choices=data.SOURCES)
    parser.add_argument("--small", action="store_true", help="eleven small tables instead")
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=PEERS)
    parser.add_argument("--validation", action="store_true", help="leave the test rows unseen")
    parser.add_argument("--without", nargs="+", choices=ABLATIONS, help="ablate these in turn")
    options = parser.parse_args()
    announce()
    warnings.simplefilter("ignore", UserWarning)  # about IDs, new categories and the like
    names = data.SMALL if options.small else options.tables
    splits = {name: data.split(name, options.validation) for name in names}
    if options.without:
        ablate(splits, options.without)
    else:
        compare(splits, [name for name in options.peers if installed(PEERS[name][1])])

"""Held-out accuracy on the UCI regression sets: vbdr's defaults, NGBoost and a network."""

import argparse
import time

import jax
import numpy as np

import vbdr
from benchmarks.common import announce, installed, table
from benchmarks.tables import uci_data
from benchmarks.tables.everyday import ABLATIONS
from vbdr.extend import StudentMixture


def fit_vbdr(x, y, seed):
    return vbdr.DensityRegressor(random_state=seed).fit(x, y).predict_dist


def fit_ngboost(x, y, seed):
    """Early stopping on a fifth of the rows. Large sets get a larger rate, to converge."""
    from ngboost import NGBRegressor

    rate, rounds = (0.01, 2000) if len(y) < 5000 else (0.1, 600)
    booster = NGBRegressor(
        n_estimators=rounds,
        learning_rate=rate,
        validation_fraction=0.2,
        early_stopping_rounds=50,
        random_state=seed,
        verbose=False,
    ).fit(x, y)

    def predict(x):
        normal = booster.pred_dist(x, max_iter=booster.best_val_loss_itr + 1).params
        loc, scale = normal["loc"][None], normal["scale"][None]
        return StudentMixture.from_experts(0 * loc, loc, scale**2, 0.0, np.inf)

    return predict


def fit_neural(x, y, seed):
    model = vbdr.NeuralMixture()
    posterior = vbdr.fit(model, vbdr.Data(x, y), jax.random.key(seed)).posterior
    return lambda x: vbdr.predict(model, posterior, x)


def fit_mdn(x, y, seed):
    from benchmarks.tables import networks

    return networks.density_network(x, y, jax.random.key(seed), 8000 if len(y) > 5000 else 2000)


# A fitting function, the package that it needs, and whether it wants standardised rows.
METHODS = {
    "vbdr": (fit_vbdr, "vbdr", False),
    "ngboost": (fit_ngboost, "ngboost", True),
    "mdn": (fit_mdn, "equinox", True),
    "neural": (fit_neural, "vbdr", False),
}


def evaluate(method, root, name, index):
    fit, _, standardise = METHODS[method]
    x, y, x_test, y_test = uci_data.split(root, name, index)
    scale = 1.0
    if standardise:
        on_x, (on_y, _, scale) = uci_data.standardiser(x)[0], uci_data.standardiser(y)
        x, y, x_test, y_test = on_x(x), on_y(y), on_x(x_test), on_y(y_test)
    start = time.perf_counter()
    predict = fit(x, y, index)
    seconds, dist = time.perf_counter() - start, predict(x_test)
    return (
        vbdr.metrics.log_score(dist, y_test).mean() + np.log(scale),
        vbdr.metrics.crps(dist, y_test).mean() * scale,
        np.sqrt(np.mean((dist.mean() - y_test) ** 2)) * scale,
        vbdr.metrics.coverage(dist, y_test),
        seconds,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder that holds UCI_Datasets")
    parser.add_argument(
        "--sets", nargs="+", default=list(uci_data.FOLDERS), choices=uci_data.FOLDERS
    )
    parser.add_argument("--methods", nargs="+", default=["vbdr", "ngboost", "mdn"], choices=METHODS)
    parser.add_argument("--splits", type=int, default=20, help="the most splits for vbdr")
    parser.add_argument(
        "--peer-splits", type=int, default=3, help="a third as many over 5,000 rows"
    )
    parser.add_argument("--without", choices=ABLATIONS, help="a base learner to leave out")
    options = parser.parse_args()
    if options.without:
        ABLATIONS[options.without]().start()
    announce()
    header = ["set", "method", "splits", "NLL", "CRPS", "RMSE", "90% covers"]
    methods, rows = [method for method in options.methods if installed(METHODS[method][1])], []
    for name in options.sets:
        large = len(uci_data.split(options.data, name, 0)[1]) > 5000
        peer_splits = max(1, options.peer_splits // (3 if large else 1))
        for method in methods:
            count = options.splits if METHODS[method][1] == "vbdr" else peer_splits
            count = min(count, uci_data.num_splits(options.data, name))
            runs = np.array([evaluate(method, options.data, name, i) for i in range(count)])
            nll, crps, rmse, covers, _ = runs.mean(0)
            error = f" ± {runs[:, 0].std(ddof=1) / count**0.5:.2f}" if count > 1 else ""
            later = f"{runs[1:, -1].mean():.1f}" if count > 1 else ""
            scores = [
                f"{nll:.3f}{error}",
                f"{crps:.3g}",
                f"{rmse:.3g}",
                f"{covers:.1%}",
            ]
            rows.append([name, method, count, *scores, f"{runs[0, -1]:.1f}", later])
            print(*rows[-1], flush=True)
        jax.clear_caches()
    table([*header, "first fit, s", "later fits, s"], rows)


if __name__ == "__main__":
    main()

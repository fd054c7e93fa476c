"""The default estimator in a fresh process, against default NGBoost, on the large UCI sets."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import uci_data
from common import announce, installed, table

import vbdr


def run(method, root, name):
    x, y, x_test, y_test = uci_data.split(root, name, 0)
    if method == "vbdr":
        regressor = vbdr.DensityRegressor(random_state=0)
    else:
        from ngboost import NGBRegressor

        regressor = NGBRegressor(random_state=0, verbose=False)
    start = time.perf_counter()
    regressor.fit(x, y)
    if method == "vbdr":
        log_density = regressor.predict_dist(x_test).log_prob(y_test)
    else:
        log_density = regressor.pred_dist(x_test).logpdf(y_test)
    return time.perf_counter() - start, -log_density.mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="the folder that holds UCI_Datasets")
    root, rows = parser.parse_args().data, []
    announce()
    methods = ["vbdr"] + ["ngboost"] * installed("ngboost")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for name in ("kin8nm", "naval", "power", "protein"):
            results = [pool.submit(run, method, root, name).result() for method in methods]
            rows.append([name, *(f"{seconds:.1f} s, NLL {nll:.2f}" for seconds, nll in results)])
            rows[-1].append(f"{results[-1][0] / results[0][0]:.1f}")
    table(["set", *methods, "time ratio"], rows)

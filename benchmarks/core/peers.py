"""Time and accuracy beside flexmix, NumPyro and NGBoost, on rows from 4 experts."""

import argparse
import functools
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import vbdr
from benchmarks.common import (
    announce,
    held_out,
    installed,
    installed_in_r,
    mixture_problem,
    table,
    timed,
    warm_times,
)

# Each runner yields (name, held-out mean log density, cold seconds, warm seconds or None).
# One that ran past its `limit` of seconds has no density.


def run_vbdr(train, test, limit):
    model, key = vbdr.MixtureOfExperts(8), jax.random.key(0)
    for restarts in (4, 1):
        jax.clear_caches()
        fit = lambda restarts=restarts: vbdr.fit(model, train, key, restarts=restarts)
        result, cold = timed(fit)
        name = "vbdr, K = 8" + ", one restart" * (restarts == 1)
        yield name, held_out(model, result.posterior, test), cold, warm_times(fit)[0]


def run_flexmix(train, test, limit):
    if not installed_in_r("flexmix"):
        return
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("train.csv", "test.csv")]
        header = ",".join([*(f"x{i}" for i in range(1, train.x.shape[1])), "y"])
        for file, data in zip(files, (train, test), strict=True):
            np.savetxt(
                file, np.c_[data.x[:, 1:], data.y], delimiter=",", header=header, comments=""
            )
        for count in (8, 4):
            command = ["Rscript", Path(__file__).with_name("flexmix.R"), *files, str(count)]
            try:
                seconds, score = map(float, subprocess.check_output(command, timeout=limit).split())
                yield f"flexmix, K = {count}", score, seconds, seconds
            except subprocess.TimeoutExpired:
                yield f"flexmix, K = {count}", None, limit, None


def run_svi(train, test, limit):
    if not installed("numpyro"):
        return
    import optax
    from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_median

    from benchmarks.core import numpyro_model

    rows = train.num_rows
    for size, num_steps in ((256, 2000), (256, 20_000), (1024, 20_000)):
        jax.clear_caches()
        guide = autoguide.AutoNormal(numpyro_model.model, init_loc_fn=init_to_median)
        optimizer = optax.adam(optax.cosine_decay_schedule(0.05, num_steps))
        svi = SVI(numpyro_model.model, guide, optimizer, Trace_ELBO())
        batch = train.x[:size], train.y[:size]
        state, setup = timed(functools.partial(svi.init, jax.random.key(0), 8, *batch))

        @jax.jit
        def loop(state, x, y, svi=svi, size=size, num_steps=num_steps):
            def update(count, state):
                # The rows are in random order, so a slice is a fair batch, and the cheapest.
                first = count * size % (rows - size + 1)
                batch = (jax.lax.dynamic_slice_in_dim(array, first, size) for array in (x, y))
                return svi.update(state, 8, *batch, rows / size)[0]

            return jax.lax.fori_loop(0, num_steps, update, state)

        (final, first), (_, warm) = (timed(lambda s=state: loop(s, train.x, train.y)) for _ in "12")
        draws = guide.sample_posterior(
            jax.random.key(1), svi.get_params(final), sample_shape=(200,)
        )
        score = numpyro_model.log_predictive(draws, test).mean()
        yield f"SVI, K = 8, {num_steps:,} batches of {size:,}", score, setup + first, warm


def run_nuts(train, test, limit):
    if not installed("numpyro"):
        return
    from numpyro.infer import NUTS

    from benchmarks.core import numpyro_model

    began, kernel, given = time.perf_counter(), NUTS(numpyro_model.model), (4, train.x, train.y)
    state, kept = kernel.init(jax.random.key(0), 500, None, given, {}), []
    advance = jax.jit(lambda state, x, y: kernel.sample(state, (4, x, y), {}))
    while len(kept) < 1000 and time.perf_counter() - began < limit:
        state = jax.block_until_ready(advance(state, train.x, train.y))
        kept.append(state.z)
    seconds, score = time.perf_counter() - began, None
    if len(kept) == 1000:
        draws = jax.tree.map(lambda *values: np.stack(values), *kept[500:])
        draws = jax.vmap(kernel.postprocess_fn(given, {}))(draws)
        score = numpyro_model.log_predictive(draws, test).mean()
    yield f"NUTS, K = 4, {len(kept):,} iterations", score, seconds, None


def run_ngboost(train, test, limit):
    if installed("ngboost"):
        from ngboost import NGBRegressor

        booster = NGBRegressor(random_state=0, verbose=False)
        _, seconds = timed(lambda: booster.fit(np.array(train.x[:, 1:]), np.array(train.y)))
        score = booster.pred_dist(np.array(test.x[:, 1:])).logpdf(np.array(test.y)).mean()
        yield "NGBoost", score, seconds, seconds


PEERS = {"svi": run_svi, "flexmix": run_flexmix, "nuts": run_nuts, "ngboost": run_ngboost}


def draw(results, truth, picture):
    _, ax = plt.subplots(figsize=(8, 4), layout="constrained")
    for name, score, cold, warm in results:
        if score is None:
            continue
        kl = max(truth - score, 1e-4)
        (line,) = ax.plot([warm or cold, cold], [kl, kl], "-o", markerfacecolor="white", label=name)
        ax.plot(cold, kl, "o", color=line.get_color())
    ax.set(xscale="log", yscale="log", ylabel="KL from the truth, nats per row")
    ax.set(xlabel="seconds (open: warm; filled: with compilation)")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    picture.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(picture, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", default=list(PEERS), choices=PEERS)
    parser.add_argument("--picture", type=Path, default=Path("build/peers.png"))
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--limit", type=float, default=600, help="seconds for flexmix or NUTS")
    options = parser.parse_args()
    announce()
    train, test, truth = mixture_problem(options.rows)
    runners = [run_vbdr, *(PEERS[name] for name in options.peers)]
    results = [result for runner in runners for result in runner(train, test, options.limit)]
    _, _, our_cold, our_warm = results[0]
    rows = [
        [name, "stopped" if score is None else f"{truth - score:.4f}"]
        + [f"{cold:.1f}", f"{cold / our_cold:.1f}"]
        + ([f"{warm:.2f}", f"{warm / our_warm:.1f}"] if warm else ["", ""])
        for name, score, cold, warm in results
    ]
    table(["method", "KL", "cold, s", "ratio", "warm, s", "ratio"], rows)
    draw(results, truth, options.picture)


if __name__ == "__main__":
    main()

"""Time and accuracy beside flexmix, NumPyro and NGBoost, on 10,000 rows from 4 experts."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import (
    announce,
    held_out,
    installed,
    installed_in_r,
    mixture_problem,
    table,
    timed,
    warm_times,
)

import vbdr

# Each runner yields (name, held-out mean log density, cold seconds, warm seconds or None).


def run_vbdr(train, test):
    model, key = vbdr.MixtureOfExperts(8), jax.random.key(0)
    for restarts in (4, 1):
        jax.clear_caches()
        fit = lambda restarts=restarts: vbdr.fit(model, train, key, restarts=restarts)
        result, cold = timed(fit)
        name = "vbdr, K = 8" + ", one restart" * (restarts == 1)
        yield name, held_out(model, result.posterior, test), cold, warm_times(fit)[0]


def run_flexmix(train, test):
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
            seconds, score = map(float, subprocess.check_output(command).split())
            yield f"flexmix, K = {count}", score, seconds, seconds


def run_svi(train, test):
    if not installed("numpyro"):
        return
    import numpyro_model
    import optax
    from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_median

    for num_steps in (2000, 10_000):
        jax.clear_caches()
        guide = autoguide.AutoNormal(numpyro_model.model, init_loc_fn=init_to_median)
        optimizer = optax.adam(optax.cosine_decay_schedule(0.05, num_steps))
        svi = SVI(numpyro_model.model, guide, optimizer, Trace_ELBO())
        state, setup = timed(lambda svi=svi: svi.init(jax.random.key(0), 8, train.x, train.y))

        @jax.jit
        def loop(state, x, y, svi=svi, num_steps=num_steps):
            return jax.lax.scan(lambda s, _: svi.update(s, 8, x, y), state, length=num_steps)[0]

        (final, first), (_, warm) = (timed(lambda s=state: loop(s, train.x, train.y)) for _ in "12")
        draws = guide.sample_posterior(
            jax.random.key(1), svi.get_params(final), sample_shape=(200,)
        )
        score = numpyro_model.log_predictive(draws, test).mean()
        yield f"SVI, K = 8, {num_steps:,} steps", score, setup + first, warm


def run_nuts(train, test):
    if installed("numpyro"):
        import numpyro_model

        draws, seconds = timed(lambda: numpyro_model.nuts(4, train, 500, 500))
        score = numpyro_model.log_predictive(draws, test).mean()
        yield "NUTS, K = 4, 1,000 iterations", score, seconds, None


def run_ngboost(train, test):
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
    options = parser.parse_args()
    announce()
    train, test, truth = mixture_problem(10_000)
    runners = [run_vbdr, *(PEERS[name] for name in options.peers)]
    results = [result for runner in runners for result in runner(train, test)]
    _, _, our_cold, our_warm = results[0]
    rows = [
        [name, f"{truth - score:.4f}", f"{cold:.1f}", f"{cold / our_cold:.1f}"]
        + ([f"{warm:.2f}", f"{warm / our_warm:.1f}"] if warm else ["", ""])
        for name, score, cold, warm in results
    ]
    table(["method", "KL", "cold, s", "ratio", "warm, s", "ratio"], rows)
    draw(results, truth, options.picture)


if __name__ == "__main__":
    main()

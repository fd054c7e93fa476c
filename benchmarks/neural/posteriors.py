"""`NeuralMixture` with its defaults: against peers, with parts taken out, and on few and many rows.

Name parts, and simulators, to run only those.
`posteriors` and `likelihood` compare draws with exact ones, which they read from the sbibm 1.1.0
wheel. pip downloads it into `build/`.
"""

import functools
import resource
import subprocess
import sys
import zipfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from sklearn.neural_network import MLPClassifier

import vbdr
from benchmarks.common import announce, installed, table, timed
from benchmarks.neural import baselines
from benchmarks.neural.simulators import SIMULATORS
from vbdr.models.neural import calibration, frames

KEY, ROWS, OBSERVATIONS = jax.random.key(0), 10_000, range(1, 11)
NAMES = [name for name in SIMULATORS if name in sys.argv] or list(SIMULATORS)
WHEELS = Path(__file__).resolve().parents[2] / "build" / "wheels"


def rows_of(name):
    """x and y to fit, as many more to test on, and the support. y is the parameters."""
    (simulate, support), generator = SIMULATORS[name], np.random.default_rng(2021)
    return *simulate(generator, ROWS)[::-1], *simulate(generator, ROWS)[::-1], support


def fitted(model, x, y):
    return vbdr.fit(model, vbdr.Data(x, y), KEY).posterior


def cold(function):
    jax.clear_caches()
    return timed(function)


def peers():
    """Each peer gets the better of y as it is, and y on the probit scale of its prior."""
    fits = {f"MDN, {k}": functools.partial(baselines.density_network, count=k) for k in (16, 64)}
    fits |= {"spline flow": baselines.spline_flow} if installed("flowjax") else {}
    scores, times = [], []
    for name in NAMES:
        x, y, new_x, new_y, support = rows_of(name)
        model = vbdr.NeuralMixture(support=support)
        fit = functools.partial(fitted, model, x, y)
        (posterior, seconds), warm = cold(fit), timed(fit)[1]
        losses = [-vbdr.predict(model, posterior, new_x).log_prob(new_y).mean()]
        for peer in fits.values():
            each = (functools.partial(baselines.prepared, peer, x, y, support, p) for p in (0, 1))
            loss, own = min(
                (-log_prob(new_x, new_y).mean(), own) for log_prob, own in map(cold, each)
            )
            losses.append(loss)
        scores.append([name, *(f"{v:.2f}" for v in losses)])
        times.append([name, f"{seconds:.0f}", f"{warm:.0f}", f"{own:.0f}", f"{own / seconds:.2f}"])
        print(*scores[-1], *times[-1][1:], flush=True)
    table(["NLL", "NeuralMixture", *fits], scores)
    table(["A fit", "Cold, s", "Warm, s", f"{list(fits)[-1]}, cold, s", "Times faster"], times)


def without_frame():
    """The frame's outputs and its straight path are cut, so that it is the same for all rows."""
    of = frames.Frame.of
    return mock.patch.object(
        frames.Frame, "of", lambda raw, line, *rest: of(0 * raw, 0 * line, *rest)
    )


def ablation():
    lines, coverages = [], []
    for name in NAMES:
        x, y, new_x, new_y, support = rows_of(name)
        model = vbdr.NeuralMixture(support=support)
        loss = lambda model, q, x=new_x, y=new_y: -vbdr.predict(model, q, x).log_prob(y).mean()
        q = fitted(model, x, y)
        # The point estimates that trained the networks, with that head's own tails.
        as_trained = np.log([1, 1 / 27.5, 1], dtype=np.float32)
        points = model.with_parameters(q, q.parameters, jnp.float32(1e8))
        plain = q.replace(calibration=np.float32([0, calibration._LEAST[1], 0]))
        losses = [loss(model, own) for own in (q, points.replace(calibration=as_trained), plain)]
        dists = (vbdr.predict(model, own, new_x) for own in (q, plain))
        covered = np.ravel(
            [vbdr.metrics.joint_coverage(d, new_y, KEY, num_draws=99) for d in dists]
        )
        coverages.append([name, *(f"{share:.1%}" for share in covered)])
        single = model.replace(num_members=1)
        losses.append(loss(single, fitted(single, x, y)))
        with without_frame():
            jax.clear_caches()
            losses.append(loss(model, fitted(model, x, y)))
        jax.clear_caches()
        lines.append([name, f"{losses[0]:.2f}", *(f"{v - losses[0]:+.2f}" for v in losses[1:])])
        print(*lines[-1], *coverages[-1][1:], flush=True)
    table(["", "NLL", "No CAVI", "Not calibrated", "One member", "No frame"], lines)
    table(["Joint regions", "50%", "90%", "50%, not calibrated", "90%, not calibrated"], coverages)


def exact_posterior(name, number):
    """One of the benchmark's observations, and 10,000 draws from its posterior."""
    if not list(WHEELS.glob("sbibm-1.1.0*")):
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--dest", WHEELS]
        subprocess.run([*pip, "sbibm==1.1.0"], check=True)
    import pandas as pd

    with zipfile.ZipFile(next(WHEELS.glob("sbibm-1.1.0*"))) as wheel:
        read = lambda file, **options: pd.read_csv(
            wheel.open(f"sbibm/tasks/{name}/files/num_observation_{number}/{file}"), **options
        ).to_numpy(np.float32)
        return read("observation.csv"), read(
            "reference_posterior_samples.csv.bz2", compression="bz2"
        )


def classifier_accuracy(exact, drawn, classifier=None):
    """C2ST, by default with the benchmark's classifier, on one of its five folds."""
    points = (np.concatenate([exact, drawn]) - exact.mean(0)) / exact.std(0)
    is_drawn, order = (
        np.arange(len(points)) >= len(exact),
        np.random.default_rng(0).permutation(len(points)),
    )
    test, train = order[: len(order) // 5], order[len(order) // 5 :]
    if classifier is None:
        classifier = MLPClassifier([10 * exact.shape[1]] * 2, max_iter=10_000, random_state=0)
    return classifier.fit(points[train], is_drawn[train]).score(points[test], is_drawn[test])


def report(name, what, draw):
    each = []
    for number in OBSERVATIONS:
        observed, exact = exact_posterior(name, number)
        each.append(classifier_accuracy(exact, np.asarray(draw(observed, jax.random.key(number)))))
    print(f"{name}, {what}: C2ST {np.mean(each):.3f}, from", np.round(each, 2), flush=True)


def posteriors():
    for name in (name for name in NAMES if name != "predator_prey"):
        x, y, *_, support = rows_of(name)
        model = vbdr.NeuralMixture(support=support)
        predict = functools.partial(vbdr.predict, model, fitted(model, x, y))
        report(name, "the posterior", lambda at, key, p=predict: p(at)[0].sample(key, ROWS))


def tempered_draws(log_likelihood, key, low, high, size):
    """BlackJAX's sequential Monte Carlo from a uniform prior. Each move is of a random length."""
    import blackjax

    def random_step(key, position):
        keys = jax.random.split(key, 3)
        length = (high - low) * 10 ** jax.random.uniform(keys[0], minval=-2.5, maxval=-0.5)
        moving = jax.random.bernoulli(keys[1], 0.5, position.shape)
        return length * moving * jax.random.normal(keys[2], position.shape)

    walk, keys = blackjax.mcmc.random_walk, jax.random.split(key)
    sampler = blackjax.adaptive_tempered_smc(
        lambda theta: jnp.where(((theta > low) & (theta < high)).all(), 0, -jnp.inf),
        log_likelihood,
        functools.partial(walk.build_additive_step(), random_step=random_step),
        walk.init,
        {},
        blackjax.smc.resampling.systematic,
        target_ess=0.5,
        num_mcmc_steps=20,
    )
    first = sampler.init(jax.random.uniform(keys[0], (ROWS, size), minval=low, maxval=high))

    def step(carry):
        state, key, warm = carry
        key, own = jax.random.split(key)
        return sampler.step(own, state)[0], key, warm + (state.tempering_param >= 1)

    # One more round at the full likelihood leaves the particles equally weighted.
    return jax.lax.while_loop(lambda carry: carry[2] < 1, step, (first, keys[1], 0))[0].particles


def likelihood():
    if not installed("blackjax"):
        return
    data, theta, *_, (low, high) = rows_of("slcp")
    model = vbdr.NeuralMixture()
    posterior = fitted(model, theta, data)

    @jax.jit
    def draw(observed, key):
        # BlackJAX maps this over its particles.
        at = lambda theta: vbdr.predict(model, posterior, theta[None]).log_prob(observed)[0]
        return tempered_draws(at, key, low, high, theta.shape[1])

    report("slcp", "a learned likelihood", draw)


def curved(generator, rows):
    """Two modes, a curved mean and a changing spread, with the true log density of each row."""
    x = generator.normal(size=(rows, 6))
    centre, spread = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2], 0.3 * np.exp(0.3 * x[:, 3])
    y = centre + 2 * generator.binomial(1, 0.3, rows) + spread * generator.normal(size=rows)
    density = 0.7 * stats.norm.pdf(y, centre, spread) + 0.3 * stats.norm.pdf(y, centre + 2, spread)
    return x, y, np.log(density)


def sizes():
    generator, model, lines = np.random.default_rng(2021), vbdr.NeuralMixture(), []
    new_x, new_y, truth = curved(generator, 20_000)
    for rows in (200, 1000, 10_000, 100_000, 1_000_000):
        posterior, seconds = cold(functools.partial(fitted, model, *curved(generator, rows)[:2]))
        dist = vbdr.predict(model, posterior, new_x)
        scores = (
            f"{(truth - dist.log_prob(new_y)).mean():.3f}",
            f"{vbdr.metrics.coverage(dist, new_y):.1%}",
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        lines.append([f"{rows:,}", *scores, f"{seconds:.0f}", f"{peak:.1f}"])
        print(*lines[-1], flush=True)
    table(["Rows", "KL", "90% covers", "Cold, s", "Peak memory so far, GB"], lines)


if __name__ == "__main__":
    announce()
    for part in (peers, ablation, posteriors, likelihood, sizes):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()

"""Student, heteroscedastic, Poisson and mixed-effects experts against NUTS and flexmix."""

import argparse
import subprocess
from functools import partial

import jax
import numpy as np
from scipy import special, stats

import vbdr
from benchmarks.common import announce, installed, installed_in_r, run_r, table, timed, warm_times
from benchmarks.core.experts_data import KINDS, coefficients, simulate

KEY = jax.random.key(0)


def against_nuts():
    from benchmarks.core.experts_nuts import nuts

    rows = []
    for kind in KINDS:
        for num_rows in (1000, 10_000):
            model, drawn = simulate(kind, num_rows + 20_000, 0)
            train, test = (
                vbdr.Data(**{name: array[part] for name, array in drawn.items()})
                for part in (slice(num_rows), slice(num_rows, None))
            )
            fit = partial(vbdr.fit, model, key=KEY)
            ways = [fit, jax.jit(fit), jax.jit(partial(fit, restarts=1))]
            ways = [partial(way, train) for way in ways]
            cold = timed(ways[0])[1]
            theirs, seconds, their_cold = nuts(kind, train, test, 100)
            ours = (vbdr.predict(model, way().posterior, test.x, **test.extras) for way in ways)
            lost = max((theirs - own.log_prob(test.y)).mean() for own in ours)
            times = [f"{own:.3f} ({seconds / own:.0f}×)" for own in warm_times(*ways)]
            # The larger fit reuses the smaller one's programs.
            colds = f"{cold:.1f} and {their_cold:.1f}" if num_rows == 1000 else ""
            rows.append([kind, f"{num_rows:,}", f"{lost:.4f}", f"{seconds:.1f}", *times, colds])
    header = ["NUTS (s)", "defaults (s)", "under jit (s)", "one start, jit (s)", "cold, and NUTS's"]
    table(["experts", "rows", "nats lost", *header], rows)


def covered(kind, num_rows, num_experts, num_groups, seed):
    """Whether each true coefficient is in its 90% interval: corrected, and mean-field."""
    model, drawn = simulate(kind, num_rows, seed, num_experts, num_groups)
    data, truth, key = vbdr.Data(**drawn), coefficients(kind)[:num_experts], jax.random.key(seed)
    posterior = vbdr.fit(model, data, key).posterior
    for given in (data, None):
        draws = np.asarray(
            vbdr.sample_posterior(model, posterior, key, data=given, mean_field=given is None)[
                "coefficients"
            ]
        )
        lower, upper = np.quantile(draws[:, np.argsort(-draws.mean(0)[:, 0])], [0.05, 0.95], 0)
        yield (lower < truth) & (truth < upper)


def coverage(repeats=200):
    rows, designs = [], [(80, 1, 10), (500, 2, 50)]
    for kind in KINDS:
        rows.append([kind])
        for design in designs:
            found = []
            for seed in range(repeats):
                try:
                    found.append(list(covered(kind, *design, seed)))
                except RuntimeError:
                    print(f"Refused: {kind}, {design[0]} rows, seed {seed}.")
            corrected, plain = np.mean(found, 0)
            span = f"{corrected.min():.0%} to {corrected.max():.0%}"
            rows[-1] += [f"{corrected.mean():.1%} ({span})", f"{plain.mean():.1%}"]
    ways = "corrected", "uncorrected"
    header = [f"{n} rows, K = {k}: {way}" for n, k, _ in designs for way in ways]
    table(["experts", *header], rows)


def log_likelihood(weights, slopes, x, y):
    each = np.log(weights)[:, None] + stats.poisson.logpmf(y, np.exp(slopes @ x.T))
    return special.logsumexp(each, 0).sum()


def count_problems():
    """A name, the number of experts, the covariates and the counts."""
    show = 'data(NPreg, package = "flexmix"); cat(NPreg$x, NPreg$yp)'
    x, y = np.array(subprocess.check_output(["Rscript", "-e", show]).split(), float).reshape(2, -1)
    yield "NPreg, 200", 2, x[:, None], y
    slopes = np.array([[2.2, 0.4, -0.2], [1.0, -0.5, 0.3], [0.0, 0.6, 0.6]])
    for num_rows in (1000, 10_000, 30_000):
        generator = np.random.default_rng(0)
        x = np.c_[np.ones(num_rows), generator.normal(size=(num_rows, 2))]
        made_by = generator.choice(3, num_rows, p=[0.45, 0.35, 0.2])
        yield f"{num_rows:,}", 3, x[:, 1:], generator.poisson(np.exp((x * slopes[made_by]).sum(1)))


def against_flexmix():
    """Both make four starts, and both are scored at their point estimates."""
    rows = []
    for name, count, columns, y in count_problems():
        model = vbdr.MixtureOfExperts(count, vbdr.DirichletGate(), vbdr.PoissonExperts())
        x = np.c_[np.ones(len(y)), columns]
        fit = lambda model=model, x=x, y=y: vbdr.fit(model, vbdr.Data(x, y), KEY)
        jax.clear_caches()
        result, cold = timed(fit)
        q, warm = result.posterior, warm_times(fit)[0]
        weights, slopes = np.float64(q.gate.mean), np.float64(q.experts.mean)
        if name.startswith("NPreg"):
            print("NPreg's weights and coefficients:", np.c_[weights, slopes].round(3).tolist())
        named = {"y": y} | {f"x{i}": column for i, column in enumerate(columns.T)}
        seconds, theirs = run_r("flexmix_poisson.R", named, count)
        times = f"{cold:.1f}", f"{warm:.3f}", f"{seconds:.1f}", f"{seconds / warm:.0f}"
        rows.append([name, f"{log_likelihood(weights, slopes, x, y):.1f}", f"{theirs:.1f}", *times])
    header = ["log-likelihood", "flexmix's", "cold (s)", "warm (s)", "flexmix (s)", "ratio, warm"]
    table(["rows", *header], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["nuts", "coverage", "flexmix"])
    only = parser.parse_args().only
    announce()
    if only in (None, "nuts") and installed("numpyro"):
        against_nuts()
    if only in (None, "flexmix") and installed_in_r("flexmix"):
        against_flexmix()
    if only in (None, "coverage"):
        coverage()

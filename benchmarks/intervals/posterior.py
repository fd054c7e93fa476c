"""The posterior against NUTS, and how often 90% intervals cover the truth."""

import argparse
import itertools

import jax
import numpy as np

import vbdr
from benchmarks.common import announce, installed, table
from vbdr.datasets import add_intercept


def well_identified(seed, count):
    """Two covariates, experts whose intercepts are 3 apart, and a gate that starves none."""
    source = vbdr.datasets.random_mixture(jax.random.key(seed), count, 2)
    return source.replace(
        coefficients=source.coefficients.at[:, 0].set(3.0 * np.arange(count) - 1.5 * (count - 1)),
        gate_coefficients=source.gate_coefficients.at[:, 0].multiply(0.3),
    )


def closest_order(coefficients, truth):
    orders = itertools.permutations(range(len(coefficients)), len(truth))
    return list(min(orders, key=lambda order: np.abs(coefficients[list(order)] - truth).sum()))


def aligned(draws, source):
    """Draws in the truth's order of experts, with the gate as log-odds against the first."""
    draws = jax.tree.map(np.asarray, draws)
    order = closest_order(draws["coefficients"].mean(0), np.asarray(source.coefficients))
    gate = draws["gate_coefficients"][:, order]
    return draws["coefficients"][:, order], (gate - gate[:, :1])[:, 1:]


def against_nuts():
    from numpyro.infer import init_to_value

    from benchmarks.core import numpyro_model

    source, key = well_identified(0, 3), jax.random.key(1)
    train, test = (source.sample(jax.random.key(n), n) for n in (500, 5000))
    train, test = (vbdr.Data(add_intercept(x), y) for x, y in (train, test))
    # Starting at the truth keeps the chain in one labelling.
    start = {"coefficients": source.coefficients, "precision": source.noise_scale**-2}
    chain = numpyro_model.nuts(3, train, 500, 2000, init_strategy=init_to_value(values=start))
    exact, rows = aligned(chain, source), []
    exact_score = numpyro_model.log_predictive(chain, test)
    for bound in ("tilted", "jensen", "bouchard"):
        model = numpyro_model.same_model(3, bound)
        posterior = vbdr.fit(model, train, key).posterior
        plain, corrected = (
            aligned(
                vbdr.sample_posterior(
                    model, posterior, key, 8000, data=data, mean_field=data is None
                ),
                source,
            )
            for data in (None, train)
        )
        row = [bound]
        for theirs, ours, wider in zip(exact, plain, corrected, strict=True):
            spread = theirs.std(0)
            shift = np.abs(ours.mean(0) - theirs.mean(0)) / spread
            row += [
                f"{shift.max():.2f}",
                *(f"{(d.std(0) / spread).mean():.2f}" for d in (ours, wider)),
            ]
        gap = exact_score - vbdr.predict(model, posterior, test.x).log_prob(test.y)
        rows.append([*row, f"{gap.mean():.4f}", f"{np.abs(gap).mean():.4f}"])
    columns = [
        f"{part} {what}" for part in ("experts'", "gate's") for what in ("shift", "sd", "corrected")
    ]
    table(["bound", *columns, "nats lost", "mean gap"], rows)


def covered(draws, truth):
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    return np.mean((lower <= truth) & (truth <= upper))


def covered_parameters(draws, source):
    if draws["coefficients"].shape[1] < len(source.coefficients):
        return [0.0, 0.0]
    truths = source.coefficients, (source.gate_coefficients - source.gate_coefficients[:1])[1:]
    return [covered(d, np.asarray(t)) for d, t in zip(aligned(draws, source), truths, strict=True)]


def coverage(num_sets):
    key, results, right_count = jax.random.key(0), {}, []
    for seed in range(num_sets):
        count = 2 + seed % 2
        source = well_identified(seed, count)
        x, y = source.sample(jax.random.key(1000 + seed), 1000)
        data, points = vbdr.Data(add_intercept(x), y), x[:8]
        truth = source.density(points)
        targets = [
            ("mean", None, truth.mean()),
            ("density", y[:8], truth.prob(y[:8])),
            ("cdf", y[:8], truth.cdf(y[:8])),
            ("quantile", 0.75, truth.quantile(0.75)),
        ]

        def record(name, draws, band, source=source, targets=targets):
            bands = [(band(of, at), np.asarray(value)) for of, at, value in targets]
            inside = [np.mean((b.lower <= value) & (value <= b.upper)) for b, value in bands]
            results.setdefault(name, []).append(covered_parameters(draws, source) + inside)

        for bound, corrected in (
            ("tilted", False),
            ("tilted", True),
            ("jensen", True),
            ("bouchard", True),
        ):
            model = vbdr.MixtureOfExperts(count, vbdr.SoftmaxGate(bound))
            posterior = vbdr.fit(model, data, key, restarts=2).posterior
            draws = vbdr.sample_posterior(
                model,
                posterior,
                key,
                500,
                data=data if corrected else None,
                mean_field=not corrected,
            )
            band = lambda of, at, d=draws, x=data.x[:8]: vbdr.credible_band(d, x, of, at)
            record(f"{bound}, {'corrected' if corrected else 'mean-field'}", draws, band)
        fitted = vbdr.DensityRegressor(n_init=2, learn_features=False, random_state=seed).fit(x, y)
        band = lambda of, at, f=fitted, x=points: f.credible_band(x, of, at, num_draws=500)
        record("DensityRegressor, K unknown", fitted.sample_posterior(500), band)
        right_count.append(fitted.n_components_ == count)
    rows = [[name, *(f"{v:.1%}" for v in np.mean(runs, 0))] for name, runs in results.items()]
    table([f"{num_sets} data sets", "experts", "gate", "mean", "density", "cdf", "quantile"], rows)
    print(f"The estimator used the true number of experts in {np.mean(right_count):.0%} of them.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    announce()
    if installed("numpyro"):
        against_nuts()
    coverage(parser.parse_args().sets)

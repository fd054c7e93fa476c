"""Posteriors from 10,000 simulations that are spent in rounds, against exact ones.

Name tasks to run only those. The observations and exact draws are those of `posteriors.py`.
"""

import sys

import jax
import numpy as np
from numpyro import distributions
from sklearn.ensemble import RandomForestClassifier

import vbdr
from benchmarks.common import announce, table
from benchmarks.neural import simulators
from benchmarks.neural.posteriors import classifier_accuracy, exact_posterior

ROUNDS, COUNT, OBSERVATIONS = 5, 2000, range(1, 6)
LEVEL = 0.99  # chosen on observations 6 and 7
LOG_RATES = distributions.Normal(*simulators.LOG_RATES)
#: The prior, the support, the simulator, and the map to the study's parameters.
TASKS = {
    "lotka_volterra": (LOG_RATES, None, simulators.lotka_volterra, np.exp),
    "slcp": (distributions.Uniform(np.full(5, -3.0), 3), (-3, 3), simulators.slcp_at, np.asarray),
}


def in_rounds(name, observed, seed):
    (prior, support, simulate, _), generator = TASKS[name], np.random.default_rng(seed)
    model, thetas, xs, posterior, dist = vbdr.NeuralMixture(support=support), [], [], None, None
    for key in jax.random.split(jax.random.key(seed), ROUNDS):
        if dist is None:
            thetas.append(prior.sample(key, (COUNT,)))
        else:
            thetas.append(vbdr.sample_truncated_prior(prior, dist, key, COUNT, LEVEL))
        xs.append(simulate(generator, np.asarray(thetas[-1])))
        data = vbdr.Data(np.concatenate(xs), np.concatenate(thetas))
        posterior = vbdr.fit(model, data, key, posterior=posterior).posterior
        dist = vbdr.predict(model, posterior, observed)[0]
    return dist


def scores(name, number):
    observed, exact = exact_posterior(name, number)
    dist = in_rounds(name, observed, number)
    drawn = TASKS[name][3](dist.sample(jax.random.key(0), len(exact)))
    forest = RandomForestClassifier(random_state=0, n_jobs=-1)
    return classifier_accuracy(exact, drawn), classifier_accuracy(exact, drawn, forest)


if __name__ == "__main__":
    announce()
    lines = []
    for name in [name for name in TASKS if name in sys.argv] or TASKS:
        each = np.array([scores(name, number) for number in OBSERVATIONS])
        neural, forest = each.mean(0)
        listed = " ".join(f"{score:.2f}" for score in each[:, 0])
        lines.append([name, f"{neural:.3f}", listed, f"{forest:.3f}"])
        print(*lines[-1], flush=True)
    table(["C2ST", "Neural", "Each observation", "Forest"], lines)

"""What each bound costs in accuracy: KL from the true density, on 10,000 rows of 4 experts."""

import jax
import numpy as np

import vbdr
from benchmarks.common import announce, held_out, mixture_problem, table, timed

if __name__ == "__main__":
    announce()
    problems, rows = [mixture_problem(10_000, seed=seed) for seed in range(5)], []
    for bound in ("tilted", "jensen", "bouchard"):
        model, runs = vbdr.MixtureOfExperts(8, vbdr.SoftmaxGate(bound)), []
        for train, test, truth in problems:
            result, seconds = timed(lambda: vbdr.fit(model, train, jax.random.key(0)))  # noqa: B023
            runs.append(
                (truth - held_out(model, result.posterior, test), result.num_steps, seconds)
            )
        kl, steps, seconds = np.transpose(runs)
        rows.append(
            [
                bound,
                f"{kl.mean():.4f}",
                f"{kl.max():.4f}",
                f"{steps.mean():.0f}",
                f"{seconds[1:].mean():.2f}",
            ]
        )
    table(["bound", "mean KL", "worst KL", "steps", "warm, s"], rows)

"""Redraws the README's two pictures from its own examples: `python docs/pictures.py`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import vbdr

DOCS = Path(__file__).resolve().parent


def core(model, result, x, y, **_):
    """The plots of `vbdr.plot` that go over x take an estimator, so this one is drawn here."""
    across = np.linspace(x[:, 1].min(), x[:, 1].max(), 300)
    up = np.linspace(y.min() - 0.5, y.max() + 0.5, 300)
    dist = vbdr.predict(model, result.posterior, vbdr.datasets.add_intercept(across[:, None]))
    figure, ax = plt.subplots()
    mesh = ax.pcolormesh(across, up, dist.prob(up[:, None]), cmap="Blues")
    figure.colorbar(mesh, label="fitted p(y | x)")
    ax.scatter(x[:, 1], y, 6, "#d95f02", alpha=0.6, linewidths=0)
    ax.set(xlabel="x", ylabel="y")


if __name__ == "__main__":
    plt.rcParams.update({"figure.figsize": (7, 3), "figure.constrained_layout.use": True})
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.S):
        exec(code, names)
    plt.savefig(DOCS / "table.png", dpi=100)
    core(**names)
    plt.savefig(DOCS / "core.png", dpi=100)

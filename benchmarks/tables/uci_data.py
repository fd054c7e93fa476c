"""The UCI benchmark of Hernández-Lobato and Adams (2015), in the layout of Gal's repository."""

import functools
from pathlib import Path

import numpy as np

FOLDERS = {
    "boston": "bostonHousing",
    "concrete": "concrete",
    "energy": "energy",
    "kin8nm": "kin8nm",
    "naval": "naval-propulsion-plant",
    "power": "power-plant",
    "protein": "protein-tertiary-structure",
    "wine": "wine-quality-red",
    "yacht": "yacht",
}


@functools.cache
def _read(root, name, file):
    root = Path(root)
    root = root / "UCI_Datasets" if (root / "UCI_Datasets").is_dir() else root
    path = root / FOLDERS[name] / "data" / f"{file}.txt"
    return np.loadtxt(path, dtype=float if file == "data" else int)


def num_splits(root, name):
    return int(_read(root, name, "n_splits"))


def split(root, name, index):
    """Training x and y, then test x and y."""
    read = functools.partial(_read, root, name)
    x, y = read("data")[:, read("index_features")], read("data")[:, int(read("index_target"))]
    train, test = read(f"index_train_{index}"), read(f"index_test_{index}")
    return x[train], y[train], x[test], y[test]


def standardiser(values):
    centre, scale = values.mean(0), np.where(np.ptp(values, axis=0) > 0, values.std(0), 1)
    return (lambda new: (new - centre) / scale), centre, scale

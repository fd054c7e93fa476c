"""Groups whose rows are only close to each other, as repeated measurements of a patient are."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, spatial

from vbdr._base.numerics import namespace, product
from vbdr.estimator.features.folds import LEAST_UNITS, distinct_rows
from vbdr.extend import Pytree

_PROBES, _LARGEST, _MOST_COLUMNS, _AT_ONCE = 64, 256, 32, 256  # limits on time and memory
_JUMP = 2.5  # from one neighbour's distance to the next; by chance, under a quarter of rows have it
_LINKS = 8


class Clusters(Pytree):
    """A row is in one if its `features` lie within `radius` of one of the `centres`."""

    features: Int[np.ndarray, " C"]
    centres: Float[np.ndarray, "groups C"]
    radius: Float[np.ndarray, ""]

    def hold(self, z: Any) -> Any:
        points, held = z[:, self.features], namespace(z).zeros(len(z), bool)
        room = self.radius**2 - (points**2).sum(1)
        for first in range(0, len(self.centres), _AT_ONCE):
            centres = self.centres[first : first + _AT_ONCE]
            held |= ((centres**2).sum(1)[None] - 2 * product(points, centres.T)).min(1) < room
        return held


def tight_clusters(
    z: Float[np.ndarray, "N F"], numbers: Int[np.ndarray, " numbers"]
) -> tuple[Int[np.ndarray, " N"], Clusters] | None:
    """Each row's cluster, if most rows have a few neighbours and then none for a long way."""
    continuous = [f for f in numbers[:_MOST_COLUMNS] if 2 * len(np.unique(z[:, f])) > len(z)]
    features = np.array(continuous, int)
    # A feature that varies within the groups, such as a dose, hides them. So the loosest go first.
    for _ in range(3):
        if len(features) < 2:
            break
        points, places = distinct_rows(z[:, features])
        probes = points[np.random.default_rng(0).permutation(len(points))[:_PROBES]]
        count = min(_LARGEST, len(points) // LEAST_UNITS) + 2
        if count < 4:
            break
        distances, nearest = spatial.KDTree(points).query(probes, range(2, count + 1))
        jumps = distances[:, 1:] / distances[:, :-1]
        if np.median(jumps.max(1)) > _JUMP:
            radius = np.median(distances[np.arange(len(probes)), jumps.argmax(1) + 1]) / 2
            labels = _linked(points, radius)
            sizes = np.bincount(labels)
            if not LEAST_UNITS <= len(sizes) <= 0.7 * len(points):
                break
            centres = np.column_stack([np.bincount(labels, own) / sizes for own in points.T])
            reach = 2 * np.quantile(np.linalg.norm(points - centres[labels], axis=1), 0.9)
            return labels[places], Clusters(features, centres, np.asarray(min(reach, radius)))
        apart = np.median(np.abs(points[nearest[:, 0]] - probes), 0)
        features = np.delete(features, apart.argmax())
    return None


def _linked(points: np.ndarray, radius: float) -> np.ndarray:
    """Single linkage, through each point's nearest few."""
    _, nearest = spatial.KDTree(points).query(points, _LINKS + 1, distance_upper_bound=radius)
    rows, columns = np.nonzero(nearest < len(points))
    links = np.ones(len(rows)), (rows, nearest[rows, columns])
    return sparse.csgraph.connected_components(sparse.coo_array(links), directed=False)[1]

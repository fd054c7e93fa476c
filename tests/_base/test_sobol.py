import numpy as np
import pytest
from scipy.stats import qmc

from vbdr._base import sobol


@pytest.mark.parametrize("dimension", [1, 32, 33])
def test_the_points_are_scipys(dimension):
    expected = qmc.Sobol(dimension, scramble=False).random(sobol.SIZE)
    np.testing.assert_array_equal(sobol.cells(dimension) / sobol.SIZE, expected)

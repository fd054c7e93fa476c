import numpy as np
import pytest

from vbdr._base import tiles

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("batch", "shape"),
    [
        ((), ()),
        ((), (37,)),
        ((1,), (16,)),
        ((70,), ()),
        ((70,), (70,)),
        ((70,), (3, 1)),
        ((70,), (2, 17, 70)),
        ((5, 1, 7), (4, 1, 6, 1)),
        ((5, 1), (40,)),
    ],
)
def test_values_meet_their_rows_as_numpy_broadcasts_them(batch, shape):
    generator, seen = np.random.default_rng(0), set()
    field, values = (generator.normal(size=s).astype("f4") for s in ((*batch, 2), shape))

    def line(field, values):
        seen.add((field.shape, values[0].shape))
        return field[..., 0] + field[..., 1] * values[0]

    found = tiles.at_values(line, field, batch, (values,), lambda _: 2**12)
    assert len(seen) == 1
    np.testing.assert_array_equal(found, line(field, (values,)), strict=True)


def test_a_function_of_elements_keeps_its_types_and_compiles_once(compiled):
    both = tiles.elementwise(1)(lambda power, a, b, c: (a**power + b * c, a + 0 * b > 1))
    assert compiled(lambda: both(2, np.ones(3, "f2"), np.ones(3, "f2"), 0.5)) == 1
    a, b = np.linspace(0, 2, 300, dtype="f2")[:, None], np.linspace(1, 3, 100, dtype="f2")
    assert compiled(lambda: both(2, a, b, 0.25)) == 0
    total, above = both(2, a, b, 0.25)
    np.testing.assert_allclose(total, a**2 + b * 0.25, rtol=2e-3, strict=True)
    np.testing.assert_array_equal(above, np.broadcast_to(a > 1, (300, 100)), strict=True)
    assert both(2, a[:0], b[None], 0.25)[0].shape == (0, 100)

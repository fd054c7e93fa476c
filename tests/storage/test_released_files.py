"""Files written by earlier releases still give the answers that those releases gave."""

import functools
from collections import Counter

import numpy as np
import pytest

import vbdr
from tests.fixtures import cases
from tests.support import ROOT
from tests.zoo import NEW_IN_FORMAT_3

# Answers that the release itself gave only roughly: by a quadrature, or by random numbers.
APPROXIMATE = {"moments": 0.01, "random": 0.03}
# The release's quadrature was off by up to 0.008 here. These average 20,000 of its own quantiles.
CORRECTED = {
    "format-2/estimator-calibrated": {
        "mean": np.array([-0.1559, 0.6548, 0.6945, -0.6852, 0.2123, -0.1255])
    }
}


def files(prefix):
    """Those of the newest format are left to the full suite."""
    found = sorted(ROOT.glob(f"tests/fixtures/format-*/{prefix}*.vbdr"))
    marks = lambda path: [pytest.mark.quick] * (path.parent.name == "format-1")
    return [pytest.param(p, id=f"{p.parent.name}-{p.stem}", marks=marks(p)) for p in found]


@pytest.fixture
def check(tmp_path):
    def check(path, answers):
        """The file is also saved again, so the answers have been through the newest format too."""
        released = vbdr.load(path, **cases.CODE)
        vbdr.save(released, tmp_path / "again")
        found = answers(vbdr.load(tmp_path / "again", **cases.CODE))
        corrected = CORRECTED.get(f"{path.parent.name}/{path.stem}", {})
        with np.load(path.with_suffix(".npz")) as expected:
            assert set(found) == set(expected)
            for question, value in (dict(expected) | corrected).items():
                if value.dtype.kind == "U":
                    np.testing.assert_array_equal(found[question], value)
                else:
                    tolerance = APPROXIMATE.get(question.split()[0], 1e-3)
                    np.testing.assert_allclose(
                        found[question], value, rtol=tolerance, atol=tolerance, err_msg=question
                    )

    return check


def test_every_format_has_its_files():
    shared = 2 + len(cases.MODELS) - len(NEW_IN_FORMAT_3)
    counts = Counter(case.values[0].parent.name for case in files(""))
    assert counts == {
        "format-1": shared + len(cases.FORMAT_1_ESTIMATORS),
        "format-2": shared + len(cases.ESTIMATORS),
    }


@pytest.mark.parametrize("path", files("model-"))
def test_models_predict_and_step(check, path):
    check(path, functools.partial(cases.model_answers, path.stem.removeprefix("model-")))


@pytest.mark.parametrize("path", files("estimator-"))
def test_estimators_predict_summarise_and_learn_on(check, path):
    check(path, functools.partial(cases.estimator_answers, path.stem.removeprefix("estimator-")))


@pytest.mark.parametrize("path", files("distributions"))
def test_distributions_and_simulators(check, path):
    check(path, cases.distribution_answers)


@pytest.mark.parametrize("path", files("recorded"))
def test_distributions_of_counts_bounds_warps_and_calibrations(check, path):
    check(path, cases.recorded_answers)


@pytest.mark.parametrize("path", files("zoned"))
def test_the_first_releases_own_ways_of_reading_a_table(check, path):
    check(path, cases.first_release_answers)

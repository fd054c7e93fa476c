"""Files written by earlier releases still give the answers that those releases gave."""

import functools
from collections import Counter

import numpy as np
import pytest

import vbdr
from tests.fixtures import cases
from tests.support import ROOT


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
        with np.load(path.with_suffix(".npz")) as expected:
            assert set(found) == set(expected)
            for question, value in expected.items():
                if value.dtype.kind == "U":
                    np.testing.assert_array_equal(found[question], value)
                else:
                    np.testing.assert_allclose(
                        found[question], value, rtol=1e-3, atol=1e-3, err_msg=question
                    )

    return check


def test_every_format_has_its_files():
    shared = 1 + len(cases.MODELS)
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

"""Files written by earlier releases still give the answers that those releases gave."""

import numpy as np
import pytest

import vbdr
from tests.fixtures import cases
from tests.support import ROOT

pytestmark = pytest.mark.quick

FOLDERS = [folder for folder in sorted(ROOT.glob("tests/fixtures/format-*")) if folder.is_dir()]


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def check(request, tmp_path):
    def check(name, answers):
        """The file is also saved again, so the answers have been through the newest format too."""
        released = vbdr.load(request.param / f"{name}.vbdr", **cases.CODE)
        vbdr.save(released, tmp_path / name)
        found = answers(vbdr.load(tmp_path / name, **cases.CODE))
        with np.load(request.param / f"{name}.npz") as expected:
            assert set(found) == set(expected)
            for question, value in expected.items():
                if value.dtype.kind == "U":
                    np.testing.assert_array_equal(found[question], value)
                else:
                    np.testing.assert_allclose(
                        found[question], value, rtol=1e-3, atol=1e-3, err_msg=question
                    )

    return check


@pytest.mark.parametrize("name", cases.MODELS)
def test_models_predict_and_step(check, name):
    check(f"model-{name}", lambda saved: cases.model_answers(name, saved))


@pytest.mark.parametrize("name", cases.ESTIMATORS)
def test_estimators_predict_summarise_and_learn_on(check, name):
    check(f"estimator-{name}", lambda saved: cases.estimator_answers(name, saved))


def test_distributions_and_simulators(check):
    check("distributions", cases.distribution_answers)

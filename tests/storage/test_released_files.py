"""Files written by earlier releases still give the answers that those releases gave."""

import functools
import re
import zipfile
from collections import Counter

import numpy as np
import pytest

import vbdr
from tests.fixtures import cases, cases_3, make
from tests.support import ROOT
from vbdr.storage import registry

# Answers that the release itself gave only roughly: by a quadrature, or by random numbers.
APPROXIMATE = {"moments": 0.01, "random": 0.03}
# The release's quadrature was off by up to 0.008 here. These average 20,000 of its own quantiles.
CORRECTED = {
    "format-2/estimator-calibrated": {
        "mean": np.array([-0.1559, 0.6548, 0.6945, -0.6852, 0.2123, -0.1255])
    }
}


def files(prefix):
    """The oldest go through every migration. Of later formats, `make test` opens only a few."""
    found = sorted(ROOT.glob(f"tests/fixtures/format-*/{prefix}*.vbdr"))
    usual = "model-tilted", "estimator-plain", "estimator-learned", "network-scalar", "table-panel"

    def marks(path):
        if path.parent.name == "format-1":
            return [pytest.mark.quick]
        return [] if path.stem in usual else [pytest.mark.slow]

    return [pytest.param(p, id=f"{p.parent.name}-{p.stem}", marks=marks(p)) for p in found]


@pytest.fixture
def check(tmp_path):
    def check(path, answers):
        """The file is also saved again, so the answers have been through the newest format too."""
        released = vbdr.load(path, **cases.CODE)
        vbdr.save(released, tmp_path / "again", include_rows=True)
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
    shared = 2 + len(cases.MODELS) - len(cases.MODELS_SINCE_FORMAT_3 + cases.MODELS_SINCE_FORMAT_4)
    added = len([*cases.MODELS_SINCE_FORMAT_3, *cases_3.NETWORKS, *cases_3.ESTIMATORS])
    lacking = [*cases_3.REDUNDANT, *cases_3.SINCE_FORMAT_4]
    counts = Counter(case.values[0].parent.name for case in files(""))
    assert counts == {
        "format-1": shared + len(cases.FORMAT_1_ESTIMATORS),
        "format-2": shared + len(cases.ESTIMATORS),
        "format-3": shared + len(cases.ESTIMATORS) + added - len(lacking),
        "format-4": len(list(make.every_case())),
    }


@pytest.mark.quick
def test_every_tag_is_in_some_file():
    found = set()
    for path in ROOT.glob("tests/fixtures/format-*/*.vbdr"):
        with zipfile.ZipFile(path) as archive:
            found |= set(re.findall(r'"tag": "([^"]+)"', archive.read("header.json").decode()))
    assert {tag for tag in registry.FIELDS if not tag.startswith("legacy.")} <= found


@pytest.mark.parametrize("path", files("model-"))
def test_models_predict_and_step(check, path):
    check(path, functools.partial(cases.model_answers, path.stem.removeprefix("model-")))


@pytest.mark.filterwarnings("ignore:This model was saved by an earlier version")
@pytest.mark.parametrize("path", files("estimator-"))
def test_estimators_predict_summarise_and_learn_on(check, path):
    check(path, functools.partial(cases.estimator_answers, path.stem.removeprefix("estimator-")))


@pytest.mark.parametrize("path", files("network-"))
def test_networks_predict(check, path):
    check(path, functools.partial(cases_3.network_answers, path.stem.removeprefix("network-")))


@pytest.mark.parametrize("path", files("table-"))
def test_estimators_predict_beyond_their_rows(check, path):
    check(path, functools.partial(cases_3.estimator_answers, path.stem.removeprefix("table-")))


@pytest.mark.parametrize("path", files("distributions"))
def test_distributions_and_simulators(check, path):
    check(path, cases.distribution_answers)


@pytest.mark.parametrize("path", files("recorded"))
def test_distributions_of_counts_bounds_transforms_and_calibrations(check, path):
    check(path, cases.recorded_answers)


@pytest.mark.parametrize("path", files("zoned"))
def test_the_first_releases_own_ways_of_reading_a_table(check, path):
    check(path, cases.first_release_answers)


def test_an_older_fit_with_learners_has_no_effect_and_says_what_its_band_is():
    estimator = vbdr.load(ROOT / "tests/fixtures/format-3/estimator-learned.vbdr")
    frame = cases.estimator_rows("learned", 1)[0]
    with pytest.warns(UserWarning, match="simpler fit in summary"):
        estimator.credible_band(frame[:6])
    with pytest.raises(ValueError, match="Fit again"):
        estimator.average_effect(frame, "size", (0, 1))

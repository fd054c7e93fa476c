from types import SimpleNamespace

import pytest

from vbdr.estimator.ensemble.pruning import promote


def member(elbo, experts):
    return SimpleNamespace(elbo=elbo, in_use=range(experts))


MEMBERS = [member(-elbo, 16) for elbo in (12, 10, 13, 11)]


def test_a_small_pruned_fit_replaces_the_worst_restarts():
    assert sorted(-kept.elbo for kept in promote(member(-5, 2), MEMBERS)) == [5, 5, 5, 10]


@pytest.mark.parametrize("pruned", [member(-5, 14), member(-15, 2), member(float("nan"), 2)])
def test_a_large_or_worse_pruned_fit_replaces_nothing(pruned):
    assert promote(pruned, MEMBERS) == MEMBERS

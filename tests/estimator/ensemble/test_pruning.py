from types import SimpleNamespace

import pytest

from vbdr.estimator.ensemble.pruning import promote


def member(elbo, experts, networks=False):
    return SimpleNamespace(elbo=elbo, in_use=range(experts), uses_networks=networks)


PLAIN = [member(-elbo, 16) for elbo in (12, 10, 13, 11)]
RICH = [member(-elbo, 16, networks=True) for elbo in (20, 21, 22, 23)]


def test_a_small_pruned_fit_replaces_the_worst_plain_restarts_and_no_others():
    pruned = member(-5, 2)
    found = promote(pruned, RICH + PLAIN)
    assert sorted(-kept.elbo for kept in found) == [5, 5, 5, 10, 20, 21, 22, 23]


@pytest.mark.parametrize("pruned", [member(-5, 14), member(-15, 2), member(float("nan"), 2)])
def test_a_large_or_worse_pruned_fit_replaces_nothing(pruned):
    assert promote(pruned, RICH + PLAIN) == RICH + PLAIN

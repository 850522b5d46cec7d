"""One fit of each family, by the code that users run: compiled quickly at first, and optimised once it is hot."""

import os

import numpy as np
import pytest
from cases import CASES

import regimejax as rj
from regimejax.runtime import compiler

pytestmark = pytest.mark.users_flags


def test_the_flags_are_those_asked_for():
    assert compiler.has_tiers() == (os.environ.get("REGIMEJAX_TEST_FLAGS") == "users")


@pytest.mark.filterwarnings("ignore:on a boundary", "ignore:a small sample", "ignore:the likelihood jumps")
@pytest.mark.parametrize("case", [case for case in CASES if case.is_family], ids=lambda case: case.name)
@pytest.mark.slow_except("markov", "garch", "published", "shock", "poisson", "factor", "breaks")
def test_a_fit_recovers_the_truth(case):
    fit = rj.fit(case.model, **case.draw(case.length), starts=2)
    assert fit.converged
    for name, truth in case.params.items():
        assert (np.abs(fit.params[name] - truth) <= 4 * fit.standard_errors[name] + 1e-12).all(), name

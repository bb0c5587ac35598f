"""Expressions that have no derivative where the solver starts."""

import pytest
from numpy.testing import assert_allclose

from mmfilter import Constraint, Estimator, Expression
from scenarios import GAUSSIAN, linear


class Disc(Constraint):
    def conditions(self):
        return [Expression(lambda x: (x[0] ** 2 + x[1] ** 2) ** 0.5 <= 1)]


@pytest.mark.parametrize(("y", "expected"), [([0, 0], [0, 0]), ([0.6, 0.8], [0.3, 0.4]), ([6, 8], [0.6, 0.8])])
def test_a_norm_from_its_tip(y, expected):
    estimate = Estimator(**linear([0.0, 0.0], 1.0, GAUSSIAN, constraints={"c": Disc(states=["s0", "s1"])})).step(y)
    assert estimate.status == "ok"
    assert_allclose(estimate.mean, expected, atol=1e-6)

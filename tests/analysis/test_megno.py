import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems


@pytest.mark.parametrize(("m", "n"), [(1, -1), (2, 0), (1, 2)])
def test_megno_single_sum_equals_the_double_sum(m, n):
    steps = 300
    slopes = np.random.default_rng(0).uniform(0.5, 3, steps)

    def double_sum(s):
        inner = np.cumsum(np.arange(steps) ** m * s)
        Y = [(m + 1) * float(t) ** n * inner[t] for t in range(1, steps)]
        return sum(Y) / steps ** (m + n + 1)

    result = jl.megno(lambda x, slope: slope * x, 0.0, inputs=slopes, steps=steps, m=m, n=n)
    assert_allclose(result.indicator, double_sum(np.log(slopes)), rtol=1e-13)
    assert_allclose(result.exponent, double_sum(np.log(slopes)) / double_sum(np.ones(steps)))


@pytest.mark.slow
def test_megno_tends_to_its_classical_limits_on_a_circle_with_shear():
    assert abs(jl.megno(systems.Standard(), steps=1e5, m=1, n=-1).indicator - 2) < 0.05
    assert abs(jl.megno(systems.Standard(), steps=1e5).indicator - 0.5) < 0.01

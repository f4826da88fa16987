import jax.numpy as jnp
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


@pytest.mark.slow
def test_megno_of_a_flow_is_its_integral_at_any_dt():
    """SciPy, with the sums as differential equations, gives 1.98679 for the same first vector."""

    def kepler(t, x):
        return jnp.append(x[2:], -x[:2] / (x[:2] @ x[:2]) ** 1.5)

    for steps_per_period in (1, 3, 20):
        step, steps = jl.flow(kepler, 2 * np.pi / steps_per_period), 200 * steps_per_period
        found = jl.megno(step, [0.5, 0, 0, np.sqrt(3)], steps=steps, m=1, n=-1)
        assert_allclose(found.indicator, 1.98679, atol=1e-3)

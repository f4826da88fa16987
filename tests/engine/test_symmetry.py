import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..models import (
    logistic,
)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 5])
def test_a_synchronised_start_stays_synchronised(size):
    def ring(x, r):
        f = logistic(x, r)
        return 0.9 * f + 0.05 * jnp.roll(f, 1) + 0.05 * jnp.roll(f, -1)

    result = jl.spectrum(ring, np.full(size, 0.3), 3.9, steps=2e4)
    modes = np.sort(np.log(0.9 + 0.1 * np.cos(2 * np.pi * np.arange(size) / size)))[::-1]
    assert np.ptp(result.state) == 0
    assert_allclose(result.exponents - result.exponents[0], modes, atol=1e-3)
    assert abs(result.exponents[0] - 0.4961) < 5 * result.error[0]
    swept = jl.sweep(ring, np.full(size, 0.3), 3.9, over={"params": [3.8, 3.9]}, steps=1000)
    assert_allclose(np.diff(swept.exponents).sum(axis=1), modes[-1], atol=0.02)

"""Weighted sums of a batch equal NumPy's, in the form for either version of XLA."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlyap._backend import sums


@pytest.mark.lowest
@pytest.mark.parametrize("vectorises", [True, False])
@pytest.mark.parametrize("shape", [(80,), (12, 3), (7, 2, 2)])
def test_a_batch_of_weighted_sums(monkeypatch, vectorises, shape):
    monkeypatch.setattr(sums, "vectorises_small_products", lambda: vectorises)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(9, shape[0]))
    series = rng.normal(size=(5, *shape)) + 1j * rng.normal(size=(5, *shape))
    found = jax.vmap(lambda one: sums.weighted_sums(rows, one))(series)
    assert_allclose(found, np.einsum("rt,bt...->br...", rows, series), atol=1e-13)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    coupled_standard,
    linear,
)


@pytest.mark.slow
def test_gali_falls_exponentially_in_chaos():
    exact = np.array([0.5, 0.2, -0.1, -0.6])
    for k in (2, 4):
        history = jl.gali(
            linear, np.zeros(4), np.diag(np.exp(exact)), steps=200, k=k, history=True
        ).history
        assert_allclose(np.log(history[-1] / history[-101]) / 100, -np.sum(exact[0] - exact[:k]))
    henon = jl.sali(systems.Henon(), steps=300)
    assert abs(np.log(henon.value) / 300 + 0.41922 + 1.62319) < 0.2 and henon.history is None


@pytest.mark.parametrize(("k", "power"), [(2, 0), (3, -2), (4, -4)])
def test_gali_falls_by_powers_on_a_two_torus(k, power):
    history = jl.gali(coupled_standard, [0, 0, 0.38, 0.28], steps=1e5, k=k, history=True).history
    t = np.arange(1, 100_001)
    assert abs(np.polyfit(np.log(t[3000:]), np.log(history[3000:]), 1)[0] - power) < 0.1


@pytest.mark.slow
def test_sali_and_fli_on_a_circle_with_shear_and_in_chaos():
    def run(K):
        settings = {"x0": [0.3, 0.35], "steps": 10_000, "history": True}
        return [f(systems.Standard(K), **settings).history for f in (jl.sali, jl.gali, jl.fli)]

    sali, gali, fli = jax.jit(jax.vmap(run))(jnp.array([0.5, 10.0]))
    assert_allclose(sali[0], 2 * np.sin(np.arcsin(gali[0]) / 2), rtol=1e-7)
    t = np.log(np.arange(1, 10_001))
    assert abs(np.polyfit(t[300:], np.log(sali[0, 300:]), 1)[0] + 2) < 0.1
    assert abs(fli[0, -1] - fli[0, 999] - np.log(10)) < 0.05
    assert abs(fli[1, -1] / 10_000 - np.log(5)) < 0.06 and sali[1, -1] == 0  # Chirikov's ln(K/2).
    assert jl.fli(systems.Henon(), [9, 9], steps=50).status == "escaped"

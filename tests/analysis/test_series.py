import numpy as np
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    HENON,
    count_up,
    henon,
)


def test_orbit_and_stretches():
    states = [np.array([0.1, 0.1])]
    for _ in range(15):
        x, y = states[-1]
        states.append(np.array([1 - 1.4 * x * x + y, 0.3 * x]))
    assert_allclose(jl.orbit(henon, [0.1, 0.1], HENON, steps=11, transient=5), states[5:])
    assert_allclose(jl.orbit(count_up, 0, steps=211, transient=1002), np.arange(1002, 1213))
    series = jl.stretches(systems.Logistic(r=3.2), 0.3, steps=2)
    assert_allclose(series[:, 0], np.log(abs(3.2 * (1 - 2 * np.array([0.3, 0.672])))))
    assert_allclose(jl.stretches(systems.Henon(), steps=300).sum(axis=1), np.log(0.3))

import diffrax
import numpy as np
import optimistix
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl


def by_root_finding(x):
    solver = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda y, x: y + y**3 - x / 2, solver, x, x).value


def by_an_implicit_solver(x):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: -y),
        diffrax.ImplicitEuler(root_finder=optimistix.Newton(1e-12, 1e-12)),
        *(0.0, 1.0, 1.0, x),
        adjoint=diffrax.ForwardMode(),
    )
    return solution.ys[0]


@pytest.mark.parametrize("f", [by_root_finding, by_an_implicit_solver])
@pytest.mark.lowest
def test_a_map_that_solves_an_equation(f):
    assert_allclose(jl.spectrum(f, 0.3, steps=50, transient=50).exponents, np.log(0.5))

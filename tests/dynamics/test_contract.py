"""A new kind of dynamics needs only the abstract methods of `Stepper`."""

import ast
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap._dynamics.stepper import Stepper
from jaxlyap._tracing.traced import trace

from ..reference import ROOT


class Twice(Stepper):
    """Each step applies the function twice, and factors the frame in between."""

    function: object

    def _traced(self, usage):
        arguments = usage.layout.example(), *usage.params
        return dataclasses.replace(self, function=trace("function", self.function, arguments))

    def _advance(self, point, growth, call):
        def once(x):
            return call.layout.flatten(self.function(call.layout.unflatten(x), call.params))

        point, growth = call.space.orthonormalise(call.space.lift(once, point), growth)
        return call.space.lift(once, point), growth


def triangular(x, r):
    """At r = 2.5 it rests at (0.6, 0.8), with the multipliers 2 - r and 1/4."""
    return jnp.array([r * x[0] * (1 - x[0]), x[0] + x[1] / 4])


SYSTEM, RUN = (Twice(triangular), [0.3, 0.5], 2.5), {"steps": 400, "transient": 100}
EXPONENTS, SLOPES, REST = 2 * np.log([0.5, 0.25]), [4, 0], [0.6, 0.8]


def exponents_at(r):
    return jl.spectrum(*SYSTEM[:2], r, **RUN).exponents


def sweep():
    return jl.sweep(*SYSTEM, over={"params": [2.5]}, **RUN).exponents[0]


ANALYSES = {
    "a call": (lambda: SYSTEM[0](REST, 2.5), REST),
    "core": (lambda: jl.core.exponents(*SYSTEM, **RUN), EXPONENTS),
    "spectrum": (lambda: exponents_at(2.5), EXPONENTS),
    "every": (lambda: jl.spectrum(*SYSTEM, **RUN, every=2).exponents, EXPONENTS),
    "gradient": (lambda: jax.grad(lambda r: exponents_at(r)[0])(2.5), SLOPES[0]),
    "sweep": (sweep, EXPONENTS),
    "orbit": (lambda: jl.orbit(*SYSTEM, **RUN)[-1], REST),
    "stretches": (lambda: jl.stretches(*SYSTEM, **RUN)[-1], EXPONENTS),
    "average": (lambda: jl.birkhoff_average(*SYSTEM, observable=lambda x: x, **RUN).value, REST),
    "rotation": (lambda: jl.rotation_vector(*SYSTEM, **RUN).value, [0, 0]),
    "convergence": (
        lambda: jl.convergence(*SYSTEM, horizons=[50, 99], transient=100).values[1, 1],
        EXPONENTS,
    ),
    "estimate": (lambda: jl.estimate(*SYSTEM, tol=1e-9).exponents, EXPONENTS),
    "classify": (lambda: jl.classify(*SYSTEM, steps=2000).regime == "periodic", True),
    "megno": (lambda: jl.megno(*SYSTEM, **RUN).exponent, EXPONENTS[0]),
    "sensitivity": (lambda: jl.sensitivity(*SYSTEM, **RUN).gradient, SLOPES),
    "floquet": (lambda: jl.floquet(*SYSTEM, period=1).multipliers, np.exp(EXPONENTS)),
    "refine": (lambda: jl.refine(*SYSTEM, **RUN).exponents, EXPONENTS),
    "finite_time": (lambda: jl.finite_time(*SYSTEM, **RUN, window=400).exponents[0], EXPONENTS),
    "covariant": (lambda: abs(jl.covariant_vectors(*SYSTEM, **RUN).vectors[9, :, 1]), [0, 1]),
    "dimension": (lambda: jl.kaplan_yorke(*SYSTEM, **RUN).dimension, 0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_takes_a_new_kind(name):
    run, expected = ANALYSES[name]
    assert_allclose(run(), expected, atol=1e-8)


def kinds(base=Stepper):
    return {base.__name__}.union(*map(kinds, base.__subclasses__()))


def test_nothing_outside_the_dynamics_asks_for_the_class_of_a_stepper():
    asked = [
        f"{file.name}:{node.lineno}"
        for file in (ROOT / "jaxlyap").rglob("*.py")
        if "_dynamics" not in file.parts
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
        if kinds() & {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    ]
    assert asked == []

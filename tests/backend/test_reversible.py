"""The loop that has derivatives in both modes, against closed forms and a scan of fixed length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlyap._backend import reversible
from jaxlyap._base.internals import classic_scan

pytestmark = pytest.mark.lowest


def moved(x, a):
    return jnp.array([x[0] + 0.01 * x[1], x[1] - 0.01 * a * jnp.sin(x[0])])


def by_loop(a, x, turns, most_turns=10**9):
    def turn(state):
        is_open = state[0] < turns
        return state[0] + is_open, jnp.where(is_open, moved(state[1], a), state[1])

    return reversible.while_loop(lambda state: state[0] < turns, turn, (0, x), most_turns)[1][0]


def by_scan(a, x, turns):
    def turn(x, count):
        return jnp.where(count < turns, moved(x, a), x), None

    with classic_scan():
        return jax.lax.scan(turn, x, jnp.arange(1100))[0][0]


X = np.array([0.3, 0.2])


def test_reverse_mode_for_lengths_around_those_that_it_keeps():
    found, expected = (jax.jit(jax.grad(f, (0, 1))) for f in (by_loop, by_scan))
    for turns in (0, 1, 63, 64, 65, 128, 129, 193, 1025):
        jax.tree.map(assert_allclose, found(1.3, X, turns), expected(1.3, X, turns))


def test_a_loop_that_takes_all_its_turns_has_room_for_its_starts():
    found = jax.grad(by_loop)(1.3, X, 1023, most_turns=1023)
    assert_allclose(found, jax.grad(by_scan)(1.3, X, 1023))


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.grad])
def test_two_derivatives_in_every_order_of_modes(outer, inner):
    found, expected = (jax.jit(outer(inner(f)))(1.3, X, 150) for f in (by_loop, by_scan))
    assert_allclose(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["vmap of grad", "grad of vmap"])
def test_a_batch_of_unequal_lengths_that_shares_a_parameter(order):
    def slopes(f):
        starts, turns = np.outer([1, 2, 3], X), np.array([0, 70, 200])
        if order == "vmap of grad":
            return jax.vmap(jax.grad(f, (0, 1)), (None, 0, 0))(1.3, starts, turns)
        batch = jax.vmap(f, (None, 0, 0))
        return jax.grad(lambda a, x: batch(a, x, turns) @ np.arange(1, 4), (0, 1))(1.3, starts)

    jax.tree.map(assert_allclose, slopes(by_loop), slopes(by_scan))


@pytest.mark.slow
@pytest.mark.parametrize("outer", ["vmap", "jacfwd", "transpose"])
def test_a_jacobian_in_forward_mode_under_another_transformation(outer):
    def found(f):
        def at(x):
            return jax.jacfwd(f, 1)(1.3, x, 70)

        def along(directions):
            return jax.vmap(jax.linearize(lambda x: f(1.3, x, 70), X)[1])(directions)

        if outer == "transpose":
            return jax.linear_transpose(along, np.ones((3, 2)))(np.arange(3.0))
        return jax.vmap(at)(np.outer([1, 2, 3], X)) if outer == "vmap" else jax.jacfwd(at)(X)

    assert_allclose(found(by_loop), found(by_scan))


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_decision_is_held_fixed_and_what_does_not_move_gets_no_tangent(mode):
    def last(a):
        def turn(state, factor):
            return state[0] * a * factor + jnp.sqrt(state[1]), state[1]

        def deciding(state):
            return turn(state, a), a

        return reversible.while_loop(lambda s: s[0] < 1000, turn, (1.0, 0.0), 10, deciding)[0]

    # Five turns give (2 a)^5. A tangent of zero for the second number would meet an infinite slope.
    assert mode(last)(2.0) == 5 * 2**5 * 2.0**4


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
def test_second_derivatives_hold_if_no_two_runs_take_the_same_decisions(outer):
    """A callback stands in for rounding, which may differ between two compiled copies of a loop."""
    random = np.random.default_rng(0)

    def growth(a):
        def turn(state, h):
            return state[0] + h, state[1] * jnp.exp(a * h)

        def deciding(state):
            draw = jax.pure_callback(lambda t: random.uniform(0.05, 0.2, ()), like, state[0])
            h = jnp.minimum(draw, 1 - state[0])
            return turn(state, h), h

        like = jax.ShapeDtypeStruct((), float)
        return reversible.while_loop(lambda s: s[0] < 1, turn, (0.0, a), 30, deciding)[1]

    assert_allclose(jax.jit(outer(jax.grad(growth)))(0.5), 2.5 * np.exp(0.5), rtol=1e-13)

import diffrax
import jax
import jax.numpy as jnp
import pytest

import jaxlyap as jl

pytestmark = pytest.mark.slow

sgn = jnp.sign


def hidden_sign(v):
    sign = jax.custom_jvp(lambda v: sgn(v))
    sign.defjvps(lambda dot, *_: 0 * dot)
    return sign(v)


def sign_in_a_loop(v):
    return jax.lax.fori_loop(0, 40, lambda _, total: total + sgn(v) / 40, 0.0 * v)


def root_by_newton(v):
    def is_far(y):
        return abs(y**3 + y - v) > 1e-12

    return jax.lax.while_loop(is_far, lambda y: y - (y**3 + y - v) / (3 * y**2 + 1), v)


KEY = jax.random.key(0)
NOT_FOLLOWED = {
    "delay": lambda g: (jl.delay(lambda t, x, old: -x - g(old - 0.1), 3.0), 1.0),
    "solver": lambda g: (
        jl.flow(lambda t, x: [x[1], -g(x[0]) - x[0]], 1.0, solver=diffrax.Tsit5()),
        [1, 0],
    ),
    "sde": lambda g: (jl.sde(lambda t, x: -g(x) - x, lambda t, x: 1, 0.1, key=KEY), 0.1),
    "hamiltonian": lambda g: (jl.hamiltonian(lambda x: x @ x + x[0] * g(x[0]), 0.05), [1, 0]),
}


@pytest.mark.parametrize("kind", NOT_FOLLOWED)
def test_a_jump_that_is_not_followed_has_a_status_and_a_kink_has_none(kind):
    def status(size):
        system = NOT_FOLLOWED[kind](lambda u: jnp.where(u > 0, size + u, 0))
        return jl.spectrum(*system, steps=100, k=1).status

    assert status(0.5) == "unfollowed_jump" and status(0.0) == "ok"


def test_a_jump_that_the_trace_hides_and_chatter():
    for substeps in (None, 20):
        hidden = jl.flow(lambda t, x: [x[1], hidden_sign(x[1]) - x[0]], 1.0, substeps=substeps)
        assert jl.spectrum(hidden, [1, 0.5], steps=20).status == "unfollowed_jump"
    twisting = jl.flow(lambda t, x: [x[1], -2 * sgn(x[0]) - sgn(x[1])], 1.0)
    assert jl.spectrum(twisting, [1, 0], steps=20).status in ("chatter", "multiple_sliding")


@pytest.mark.parametrize(
    ("force", "status"),
    [
        (lambda x: sign_in_a_loop(x[1]), "unfollowed_jump"),
        (lambda x: hidden_sign(x[1]) - 0.1 * abs(x[0]), "unfollowed_jump"),
        (lambda x: -root_by_newton(x[1]), "ok"),
    ],
    ids=["loop", "among_switches", "smooth_iteration"],
)
def test_rk4_notices_a_hidden_jump(force, status):
    system = jl.flow(lambda t, x: [x[1], force(x) - x[0]], 1.0, substeps=20)
    assert jl.spectrum(system, [1, 0.5], steps=200, k=1).status == status

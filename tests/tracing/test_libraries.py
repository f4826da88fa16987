"""Maps that hold the libraries of JAX's ecosystem."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..reference import qr_stretches

NEWTON = optimistix.Newton(1e-12, 1e-12)


def solved_by(solver, rate, dt):
    def f(x):
        term = diffrax.ODETerm(lambda t, y, _: -rate * y)
        return diffrax.diffeqsolve(term, solver, 0, 1, dt, x, adjoint=diffrax.ForwardMode()).ys[0]

    return f


HALVING = {
    "diffrax": solved_by(diffrax.Tsit5(), np.log(2), 0.02),
    "implicit diffrax": solved_by(diffrax.ImplicitEuler(root_finder=NEWTON), 1.0, 1.0),
    "optimistix": lambda x: optimistix.root_find(lambda y, x: y + y**3 - x / 2, NEWTON, x, x).value,
    "lineax": lambda x: lineax.linear_solve(
        lineax.MatrixLinearOperator(jnp.array([[3, 1], [1, 1 + x**2]])), jnp.array([x, 0])
    ).value[0],
}


@pytest.mark.lowest
@pytest.mark.parametrize("name", HALVING)
def test_a_map_that_solves_an_equation(name):
    assert_allclose(jl.spectrum(HALVING[name], 0.3, steps=50, transient=50).exponents, np.log(0.5))


def with_equinox(seed):
    net = eqx.nn.MLP(2, 2, 5, 1, jnp.tanh, key=jax.random.key(seed))
    return net, None, [(layer.weight, layer.bias) for layer in net.layers]


def flax_nnx():
    """Import Flax's NNX, which reads JAX's private names and so may lag behind a new release."""
    try:
        from flax import nnx
    except ImportError as error:
        if not (error.name or "").startswith("jax."):
            raise
        pytest.skip(f"flax.nnx cannot be imported with jax {jax.__version__}")
    return nnx


def with_nnx(seed):
    nnx = flax_nnx()
    settings = {
        "param_dtype": float,
        "rngs": nnx.Rngs(seed),
        "bias_init": nnx.initializers.normal(),
    }
    first, last = nnx.Linear(2, 5, **settings), nnx.Linear(5, 2, **settings)
    layers = [(layer.kernel[...].T, layer.bias[...]) for layer in (first, last)]
    return nnx.Sequential(first, jnp.tanh, last), None, layers


def with_linen(seed):
    from flax import linen

    settings = {"param_dtype": float, "bias_init": linen.initializers.normal()}
    net = linen.Sequential([linen.Dense(5, **settings), jnp.tanh, linen.Dense(2, **settings)])
    params = net.init(jax.random.key(seed), jnp.ones(2))
    layers = [(layer["kernel"].T, layer["bias"]) for layer in params["params"].values()]
    return lambda x, params: net.apply(params, x), params, layers


@pytest.mark.lowest
@pytest.mark.parametrize("make", [with_equinox, with_nnx, with_linen])
def test_a_network_against_numpy_and_again_with_other_weights(make):
    for seed in (0, 1):
        f, params, layers = make(seed)
        (V, a), (W, b) = jax.tree.map(np.asarray, layers)
        x, jacobians = np.ones(2), []
        for _ in range(10):
            hidden = np.tanh(V @ x + a)
            x = W @ hidden + b
            jacobians.append(W * (1 - hidden**2) @ V)
        found = jl.spectrum(f, np.ones(2), params, steps=10, weight="uniform", frame=np.eye(2))
        assert_allclose(found.exponents, -np.sort(-qr_stretches(jacobians, np.eye(2)).mean(0)))


def relaxing(y, t, rate):
    return jnp.array([y[1] - rate * y[0], 1 - 2 * y[1]])


def by_diffrax(x, rate):
    term = diffrax.ODETerm(lambda t, y, rate: relaxing(y, t, rate))
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 0.5, 0.05, x, rate).ys[0]


def by_odeint(x, rate):
    return odeint(relaxing, x, jnp.array([0, 0.5]), rate)[-1]


@jax.custom_vjp
def squared(z):
    return z * z


squared.defvjp(lambda z: (z * z, z), lambda z, pull: (2 * z * pull,))


@pytest.mark.lowest
def test_a_complex_map_with_a_reverse_rule_alone():
    result = jl.spectrum(lambda z: squared(z) + 0.1 + 0.2j, 0j, steps=100, transient=100)
    assert_allclose(result.exponents, np.log(abs(1 - np.sqrt(0.6 - 0.8j))))


@pytest.mark.slow
def test_the_gradient_through_odeint():
    def top(rate):
        return jl.spectrum(by_odeint, [1, 2], rate, steps=20, transient=60, k=1).exponents[0]

    assert_allclose(jax.value_and_grad(top)(1.0), [-0.5, -0.5], atol=1e-5)


@pytest.mark.slow
def test_diffrax_with_its_default_adjoint():
    result = jl.spectrum(jl.simulator(by_diffrax, 0.5), [1, 2], 1.5, steps=200, transient=100)
    assert result.ok
    assert_allclose(result.exponents, [-1.5, -2], atol=1e-6)


@pytest.mark.lowest
def test_a_module_that_changes_itself_is_refused():
    nnx = flax_nnx()
    model, x = nnx.Dropout(0.5, rngs=nnx.Rngs(0)), np.ones(3)
    for f, params in ((model, None), (lambda x, m: m(x), model), (lambda x: model(x), None)):
        with pytest.raises(ValueError, match="changes itself.*random_map.*eval"):
            jl.spectrum(f, x, params, steps=10)


def test_a_counter_in_the_state_is_refused():
    def f(state):
        return state[0] / 2 + jnp.sin(state[1]), state[1] + 1

    for counter in (np.int32(0), jnp.array(0)):
        with pytest.raises(TypeError, match=r"`x0\[1\]` holds whole numbers.*`inputs`"):
            jl.spectrum(f, (0.3, counter), steps=10, k=1)
    typed = jl.orbit(lambda s: (s[1] / 2, s[0]), (0.5, np.int32(1)), steps=2)
    assert_allclose(typed, [[0.5, 1], [0.5, 0.5]])


@pytest.mark.slow
@pytest.mark.parametrize("substeps", [None, 20])
def test_a_vector_field_with_a_reverse_rule_alone(substeps):
    def field(t, x):
        return squared(x) * jnp.cos(t) - np.array([1, 2]) * x

    result = jl.spectrum(
        jl.flow(field, 0.5, substeps=substeps), [0.1, 0.1], steps=100, transient=60
    )
    assert result.ok
    assert_allclose(result.exponents, [-1, -2], atol=1e-6)

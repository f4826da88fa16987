"""Maps that hold the libraries of JAX's ecosystem."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from flax import linen, nnx
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..reference import qr_stretches

pytestmark = pytest.mark.lowest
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


@pytest.mark.parametrize("name", HALVING)
def test_a_map_that_solves_an_equation(name):
    assert_allclose(jl.spectrum(HALVING[name], 0.3, steps=50, transient=50).exponents, np.log(0.5))


def with_equinox(seed):
    net = eqx.nn.MLP(2, 2, 5, 1, jnp.tanh, key=jax.random.key(seed))
    return net, None, [(layer.weight, layer.bias) for layer in net.layers]


def with_nnx(seed):
    settings = {
        "param_dtype": float,
        "rngs": nnx.Rngs(seed),
        "bias_init": nnx.initializers.normal(),
    }
    first, last = nnx.Linear(2, 5, **settings), nnx.Linear(5, 2, **settings)
    layers = [(layer.kernel[...].T, layer.bias[...]) for layer in (first, last)]
    return nnx.Sequential(first, jnp.tanh, last), None, layers


def with_linen(seed):
    settings = {"param_dtype": float, "bias_init": linen.initializers.normal()}
    net = linen.Sequential([linen.Dense(5, **settings), jnp.tanh, linen.Dense(2, **settings)])
    params = net.init(jax.random.key(seed), jnp.ones(2))
    layers = [(layer["kernel"].T, layer["bias"]) for layer in params["params"].values()]
    return lambda x, params: net.apply(params, x), params, layers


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

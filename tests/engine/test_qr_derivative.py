"""The derivative rule of an array frame's QR, against autodiff through the plain formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlyap._base.internals import classic_scan
from jaxlyap._engine import qr
from jaxlyap._engine.cholesky import by_cholesky

P, ALONG, SPARE = np.random.default_rng(0).normal(size=(3, 4, 7))


def written_out(P, lost=()):
    """Gram-Schmidt, which leaves the vectors that are `lost` out of the frame."""
    Q, R = jnp.zeros_like(P), jnp.zeros((len(P), len(P)))
    for j, p in enumerate(P):
        R = R.at[:, j].set(Q @ p)
        if j not in lost:
            z = p - R[:, j] @ Q
            Q, R = Q.at[j].set(z / jnp.linalg.norm(z)), R.at[j, j].set(jnp.linalg.norm(z))
    return Q, R, jnp.array([0 if j in lost else 1 / R[j, j] for j in range(len(P))])


def by_rule(factor):
    def factors(P, lost=()):
        Q, found = factor(P, SPARE)
        return Q.at[np.array(lost, int)].set(0), found.R, found.inverses

    return factors


def two_derivatives(factors, frame, lost=()):
    """Take them inside a scan, where JAX forgets a custom rule after the first."""

    def scalar(p):
        def turn(total, _):
            parts = factors(frame(p), lost)
            return total + sum(jnp.sum(jnp.sin(part + 1) * (1 + part)) for part in parts), None

        with classic_scan():  # This is the scan that the engine uses.
            return jax.lax.scan(turn, 0.0, length=2)[0]

    modes = jax.jacfwd(scalar), jax.grad(scalar)
    return jax.jit(lambda p: [(jax.jvp(mode, (p,), (1.0,)), jax.grad(mode)(p)) for mode in modes])(
        0.3
    )


def generic(p):
    return P + jnp.sin(p) * ALONG


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.parametrize("factor", [qr.array_gram_schmidt, by_cholesky])
def test_two_derivatives_in_every_order_of_modes(factor):
    found, expected = (two_derivatives(how, generic) for how in (by_rule(factor), written_out))
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-9)


@pytest.mark.slow
def test_a_lost_vector_keeps_its_overlaps_and_spoils_no_derivative():
    def dependent(p):
        frame = generic(p)
        return frame.at[2].set(p * frame[0] - frame[1] / p)

    ways = by_rule(qr.array_gram_schmidt), written_out
    found, expected = (two_derivatives(how, dependent, lost=(2,)) for how in ways)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-9)


@jax.jit
def slopes_of_scaling(P):
    def logs(s):
        return qr.grade(qr.array_gram_schmidt(s * P, SPARE.astype(P.dtype))[1])[0]

    one = jnp.ones((), P.dtype)
    return jax.jacfwd(logs)(one), jax.jacrev(logs)(one)


@pytest.mark.parametrize(
    ("lengths", "dtype"),
    [
        ([1e150, 1, 1e-100, 1e-150], np.float64),
        ([1e-150, 1e-100, 1, 1e150], np.float64),
        ([1e15, 1, 1e-10, 1e-15], np.float32),
        ([1e-15, 1e-10, 1, 1e15], np.float32),
        ([0, 1, 0, 1], np.float32),
        ([0, 0, 0, 0], np.float64),
    ],
)
def test_slopes_stay_finite_for_vectors_of_any_length(lengths, dtype):
    """Scaling the frame scales each R_jj that is not zero."""
    lengths = np.array(lengths)
    found = slopes_of_scaling((lengths[:, None] * P).astype(dtype))
    assert_allclose(found, [lengths > 0] * 2, atol=1e-4)

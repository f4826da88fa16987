import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    linear,
)
from ..reference import (
    python,
    rotation,
)


def assert_parallel(a, b, atol):
    a, b = (v / np.linalg.norm(v, axis=-2, keepdims=True) for v in (a, b))
    assert_allclose(a * np.sign(np.sum(a * b, axis=-2, keepdims=True)), b, atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        systems.Henon(),
        systems.CoupledMapLattice(5, coupling=0.05),
        jl.flow(systems.Lorenz63(), 0.2),
    ],
    ids=["scalars", "arrays", "adaptive"],
)
def test_the_jacobian_maps_each_vector_onto_the_next(f):
    found = jl.covariant_vectors(f, steps=50, transient=200)
    images = jax.jit(jax.vmap(jax.jacfwd(f)))(found.states[:-1]) @ found.vectors[:-1]
    assert_parallel(images, found.vectors[1:], 1e-8)


@pytest.mark.slow
def test_the_neutral_vector_of_a_flow_is_its_velocity():
    field = systems.Lorenz63()
    found = jl.covariant_vectors(jl.flow(field, 0.5, substeps=200), steps=20, transient=100)
    velocity = jax.vmap(field, (None, 0))(0.0, found.states)
    assert_parallel(found.vectors[..., 1:2], velocity[..., None], 1e-5)
    assert np.all(found.misalignment < 1e-10)


@pytest.mark.slow
def test_many_angles_under_jit_do_not_block_the_thread_pool():
    code = """if True:
        import jax, numpy as np, jaxlyap as jl
        jax.config.update("jax_enable_x64", True)
        vectors = np.eye(6) + np.eye(6, k=3)
        found = jl.CovariantVectors(np.tile(vectors, (20_000, 1, 1)), (), (), status=None)
        angles = jax.jit(lambda found: found.angles(3))
        print(max(abs(angles(found) - np.pi / 4).max() for _ in range(5)))"""
    assert float(python(code).stdout) < 1e-14


def test_a_linear_map_gives_its_eigenvectors_and_their_angles():
    bases = np.random.default_rng(0).standard_normal((3, 3, 3))
    matrices = bases * [2, -1, 0.3] @ np.linalg.inv(bases)

    def run(A):
        found = jl.covariant_vectors(linear, np.zeros(3), A, steps=2, transient=80)
        return found.vectors[0], found.angles(2)[0]

    vectors, angles = jax.jit(jax.vmap(run))(matrices)
    assert_parallel(vectors, bases, 1e-10)
    normal, last = np.cross(bases[..., 0], bases[..., 1]), bases[..., 2]
    sine = (
        abs(np.sum(normal * last, -1))
        / np.linalg.norm(normal, axis=-1)
        / np.linalg.norm(last, axis=-1)
    )
    assert_allclose(angles, np.arcsin(sine))


def test_vectors_that_do_not_exist_are_not_passed_off():
    def run(A):
        return jl.covariant_vectors(linear, np.zeros(2), A, steps=2, transient=80)

    assert run(rotation(1.0)).misalignment[0] > 0.9
    singular = run(np.ones((2, 2)))
    assert singular.status == "singular" and np.isnan(singular.vectors).all()

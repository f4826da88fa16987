"""Every form of the loop, on any machine, against the plain core."""

import dataclasses
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems
from jaxlyap._backend import device
from jaxlyap._dynamics.points import UNSETTLED
from jaxlyap._dynamics.posing import pose
from jaxlyap._engine import loop
from jaxlyap._engine.form import Batch, Form, choose_form
from jaxlyap._engine.spaces import ArraySpace
from jaxlyap._tracing import staged

from ..models import coupled_standard, hopf

WEIGHTS = np.random.default_rng(0).normal(size=(24, 24)) / 24**0.5


def network(x, gain):
    """It has a stable point, and it stretches its directions very unevenly."""
    return jnp.tanh(gain / 2 * WEIGHTS @ x + WEIGHTS[0])


# Each is a regular orbit for any parameter near 1.
SYSTEMS = {
    "torus": (lambda x, s: systems.DiscreteLorenz(nu2=1.8785 * s)(x), [0, -0.01, 0.0001], None),
    "four": (lambda x, s: coupled_standard(x * s), [0.1, 0.2, 0.05, 0.02], None),
    "network": (network, np.zeros(24), 4),
    "cycle": (jl.flow(lambda t, x, s: hopf(t, x, {"pull": s, "twist": 0.3}), 0.7), [1, 0.1], None),
    "rk4": (
        jl.flow(lambda t, x, s: [s * x[1], -jnp.sin(x[0]) - x[1]], 0.6, substeps=12),
        [1, 0],
        2,
    ),
}
RUNNING = {"summing": "running", "tile": 16}
FORMS = [
    ("torus", Form("scalars", tile=8)),
    ("torus", Form("split scalars", per_pass=5, **RUNNING)),
    ("four", Form("lanes", tile=8)),
    ("four", Form("split scalars", **RUNNING)),
    ("network", Form(tile=4)),
    ("network", Form(factor="householder")),
    ("network", Form(factor="cholesky")),
    ("network", Form(factor="lazy cholesky")),
    ("network", Form(factor="cholesky by solves", **RUNNING)),
    ("cycle", Form("scalars", tile=8)),
    ("cycle", Form(is_compact=True)),
    (
        "four",
        Form("split scalars", per_pass=2, keeps_steps_apart=True, avoids_waits=True, **RUNNING),
    ),
    ("network", Form(factor="cholesky by solves", avoids_waits=True, quick_passes=2, **RUNNING)),
    ("cycle", Form("split scalars", avoids_waits=True, **RUNNING)),
    ("rk4", Form("scalars", tile=8)),
]
VALUES = np.linspace(0.99, 1, 11)


def exponents_by(method, name):
    f, x0, k = SYSTEMS[name]
    return lambda s: method(f, x0, s, steps=203, transient=14, k=k)


@pytest.fixture
def in_form(monkeypatch):
    """Give the runs that an analysis asks for this form. Its checks keep theirs."""

    def force(form):
        def chosen(problem, *rest, takes_sums, **settings):
            used.append(takes_sums)
            return form if takes_sums else choose_form(problem, *rest, **settings)

        monkeypatch.setattr(loop, "choose_form", chosen)
        staged._jitted.cache_clear()  # A whole program is not keyed by the forms within it.

    used = []
    yield force
    staged._jitted.cache_clear()
    assert any(used)


def name_of(value):
    return value if isinstance(value, str) else "-".join(map(str, dataclasses.astuple(value)))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "form"), FORMS, ids=name_of)
def test_a_batch_in_each_form_has_the_exponents_of_the_core(name, form, in_form):
    expected = jax.vmap(exponents_by(jl.core.exponents, name))(VALUES)
    in_form(form)
    with device.tracing_for("gpu" if form.summing == "running" else "cpu"):
        found = jax.vmap(exponents_by(jl.spectrum, name))(VALUES)
    assert_allclose(found.exponents, expected, atol=1e-10, equal_nan=False)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "form"), [FORMS[i] for i in (1, 2, 7, 11, 12)], ids=name_of)
def test_a_gradient_in_each_way_of_summing_and_factoring_is_that_of_the_core(name, form, in_form):
    expected = jax.grad(lambda s: exponents_by(jl.core.exponents, name)(s)[1])(1.0)
    in_form(form)
    found = jax.grad(lambda s: exponents_by(jl.spectrum, name)(s).exponents[1])(1.0)
    assert_allclose(found, expected, rtol=1e-7, equal_nan=False)


@pytest.mark.slow
def test_a_batch_that_is_factored_every_third_step_keeps_its_lanes_and_its_exponents():
    f, x0, _ = SYSTEMS["four"]
    assert choose_form(pose(f, x0, 1.0, length=70, every=3)).space == "lanes"
    settings = {"steps": 210, "weight": "uniform"}
    expected = jax.vmap(lambda s: jl.core.exponents(f, x0, s, **settings))(VALUES)
    found = jax.vmap(lambda s: jl.spectrum(f, x0, s, every=3, **settings))(VALUES)
    assert_allclose(found.exponents, expected, atol=1e-10, equal_nan=False)


QUICK = Form(factor="cholesky by solves", avoids_waits=True, quick_passes=1, **RUNNING)


def crushing(least):
    """Return mild matrices, of which the last shrinks one direction by `least`."""
    matrices = np.eye(7) + np.random.default_rng(0).normal(size=(90, 7, 7)) / 20
    direction = WEIGHTS[0, :7] / np.linalg.norm(WEIGHTS[0, :7])
    matrices[-1] = np.eye(7) - (1 - least) * np.outer(direction, direction)
    return matrices


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.parametrize("is_differentiated", [False, True], ids=["driven", "reverse mode"])
def test_a_chunk_whose_quick_passes_were_too_few_is_taken_again(is_differentiated, in_form):
    def total(gain, matrices):
        settings = {"inputs": matrices, "steps": 90, "weight": "uniform"}
        return jl.spectrum(lambda x, p, A: p * A @ x, np.zeros(7), gain, **settings).exponents.sum()

    gains, batch = np.full(2, 0.8), np.array([crushing(1), crushing(1e-9)])
    in_form(QUICK)
    if is_differentiated:
        found, slopes = jax.vmap(jax.value_and_grad(total))(gains, batch)
        assert_allclose(slopes, 7 / 0.8, rtol=1e-6)
    else:
        found = jax.vmap(total)(gains, batch)
    assert_allclose(found, np.linalg.slogdet(0.8 * batch)[1].mean(axis=1), atol=1e-7, rtol=0)


@pytest.mark.parametrize(("least", "failure"), [(1, 0), (1e-9, UNSETTLED)])
def test_a_frame_that_is_factored_within_a_step_reports_too_few_passes(least, failure):
    space = ArraySpace(7, 7, np.dtype(float), QUICK, is_quick=True)
    point = space.pack(jnp.zeros(7), jnp.asarray(crushing(least)[-1]))
    assert jax.jit(ArraySpace.orthonormalise)(space, point, space.no_growth())[1].failure == failure


def test_no_form_is_left_out():
    for field in ("space", "factor", "summing"):
        choices = set(typing.get_args(typing.get_type_hints(Form)[field]))
        assert {getattr(form, field) for _, form in FORMS} == choices


@pytest.mark.parametrize(
    ("platform", "n", "k", "may_skew", "expected"),
    [
        ("cpu", 3, 3, True, "scalars gram-schmidt stored 1"),
        ("cpu", 6, 6, True, "lanes gram-schmidt stored 1"),
        ("cpu", 40, 40, True, "arrays gram-schmidt stored 1"),
        ("cpu", 200, 200, True, "arrays cholesky stored 1"),
        ("cpu", 200, 200, False, "arrays householder stored 1"),
        ("cpu", 1000, 16, True, "arrays lazy cholesky stored 1"),
        ("gpu", 3, 3, True, "split scalars gram-schmidt running 5"),
        ("gpu", 6, 6, True, "split scalars gram-schmidt running 2"),
        ("gpu", 12, 12, True, "arrays cholesky by solves running 1"),
        ("gpu", 200, 200, False, "arrays gram-schmidt running 1"),
    ],
)
def test_each_form_is_chosen_where_the_manual_says(platform, n, k, may_skew, expected):
    problem = pose(jnp.sin, np.ones(n), None, length=1000, k=k)
    with device.tracing_for(platform):
        form = choose_form(
            dataclasses.replace(problem, may_skew=may_skew), Batch(64, 1000), takes_sums=True
        )
    assert f"{form.space} {form.factor} {form.summing} {form.per_pass}" == expected

"""The program that a GPU gets, run on the CPU beside the CPU's own; and lowered for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems
from jaxlyap._backend import device, linalg, tuning
from jaxlyap._engine import compiled, loop
from jaxlyap._engine.form import choose_form
from jaxlyap._sweep import kernel
from jaxlyap._tracing.scalars import entry_by_entry

from ..reference import (
    HENON_SPECTRUM,
    assert_within,
)

MATRIX = np.random.default_rng(0).normal(size=(4, 4))


def in_both_forms(function, *arguments, is_whole=True):
    """The CPU's is a plain call, as in the tests that check its numbers."""
    cpu = function(*arguments)
    with device.tracing_for("gpu"):
        return cpu, (jax.jit(function) if is_whole else function)(*arguments)


def assert_same(cpu, gpu):
    """For orbits that are not chaotic. An error near rounding is itself mostly rounding."""
    assert list(np.ravel(gpu.status.name)) == list(np.ravel(cpu.status.name))
    assert_allclose(gpu.exponents, cpu.exponents, atol=1e-11)
    assert_allclose(gpu.error, cpu.error, rtol=1e-3, atol=1e-11)
    assert_allclose(gpu.state, cpu.state, rtol=1e-8, atol=1e-11)


@pytest.mark.slow
def test_a_map_with_a_last_chunk_that_overruns():
    def run(nu2):
        return jl.spectrum(systems.DiscreteLorenz(nu2=nu2), steps=1999, transient=4)

    cpu, gpu = in_both_forms(jax.vmap(run), np.array([1.8785, 1.83, 4.0]))
    assert list(cpu.status.name) == ["ok", "ok", "escaped"]
    assert_same(cpu, gpu)
    assert_allclose(abs(gpu.frame), abs(cpu.frame), atol=1e-8)


@pytest.mark.slow
def test_weights_inputs_and_wild_units():
    def driven(x, u):
        return [0.5 * jnp.sin(x[0]) + 1e-8 * x[1] + u, 2e7 * x[0]]

    def run(inputs):
        return jl.spectrum(driven, [0.1, 0], inputs=inputs, steps=1601, weight=["uniform", "shear"])

    assert_same(*in_both_forms(run, np.random.default_rng(0).normal(size=1601)))


@pytest.mark.slow
def test_gradients():
    def top(a):
        return jl.spectrum(systems.Henon(a=a), steps=203, transient=200).exponents[0]

    cpu, gpu = in_both_forms(jax.vmap(jax.grad(top)), np.array([0.2, 0.5, 3.0]))
    assert np.isfinite(cpu).tolist() == [True, True, False]
    assert_allclose(gpu, cpu, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "substeps"), [(4, 1), (9, 1), (4, None)])
def test_flows_beyond_three_dimensions(n, substeps):
    step = jl.flow(systems.Lorenz96(n, 2.0), 0.02, substeps=substeps)
    assert_same(*in_both_forms(lambda: jl.spectrum(step, steps=300), is_whole=False))


@pytest.mark.slow
def test_an_average_of_arrays():
    def run():
        return jl.birkhoff_average(
            systems.Standard(), observable=lambda x: [x, 1j ** x[0]], steps=2e3
        )

    cpu, gpu = in_both_forms(run)
    for ours, theirs in zip(gpu.value + gpu.error, cpu.value + cpu.error, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-11)


@pytest.mark.slow
def test_estimate_spreads_over_a_wide_ensemble():
    with device.tracing_for("gpu"):
        result = jl.estimate(systems.Henon(), tol=1e-3)
    assert result.ok and result.steps % 500 == 0
    assert_within(result, HENON_SPECTRUM, errors=5)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (jnp.roll(x, -1) - jnp.roll(x, 2)) * x[::-1] + 8,
        lambda x: jnp.tanh(MATRIX @ x) + jnp.outer(x, x).sum(axis=0) * (x @ x),
        lambda x: jnp.where(x > 0, x % 0.3, 2**x).reshape(2, 2).T.ravel().at[1].add(x[0]),
        lambda x: jnp.stack(jnp.split(jax.nn.relu(jnp.cumsum(x)), 2), 1).ravel() + jnp.sort(x),
        lambda x: jnp.array([*x[1::2], *(x[::2] > 0)]) + jnp.clip(x, 0, 1).astype(np.float32),
        lambda x: jnp.ones(4),
    ],
)
@pytest.mark.lowest
def test_arrays_taken_apart_give_the_same_values_and_jacobian(function):
    def apart(x):
        return jnp.stack(entry_by_entry(function, tuple(x)))

    x = jnp.array([0.4, -0.7, 1.3, -0.2])
    assert_allclose(jax.jit(apart)(x), function(x), rtol=1e-12)
    assert_allclose(jax.jit(jax.jacfwd(apart))(x), jax.jacfwd(function)(x), atol=1e-12)


def test_householder_without_the_library():
    A = np.random.default_rng(0).normal(size=(4, 5, 3))
    A[1, :, 1], A[2], A[3] = 0, A[2] * 1e200, np.eye(5, 3)
    with device.tracing_for("gpu"):
        Q, R = linalg.householder_qr(A)
    assert_allclose(Q.mT @ Q, np.tile(np.eye(3), (4, 1, 1)), atol=1e-14)
    assert np.all(abs(Q @ R - A) <= 1e-14 * abs(A).max(axis=(1, 2), keepdims=True))
    assert np.all(np.tril(R, -1) == 0)


def switched(t, x, c):
    return [x[1], -x[0] - c * x[1] + jnp.sign(x[1])]


def lattice(n, r):
    return systems.CoupledMapLattice(n, r)


LOWERED = {
    "gradient": jax.grad(lambda a: jl.spectrum(systems.Henon(a=a), steps=1000).exponents[0]),
    "large": lambda r: jl.spectrum(lattice(90, r), steps=100),
    "switch": lambda c: jl.spectrum(jl.flow(switched, 1.0), [1, 0.5], c, steps=100),
    "estimate": lambda a: jl.estimate(systems.Henon(a=a), tol=1e-3),
    "classify": lambda a: jl.classify(systems.Henon(a=a), steps=1000),
    "covariant": lambda r: jl.covariant_vectors(lattice(5, r), steps=50, transient=50).angles(2),
    "finite_time": lambda r: jl.finite_time(lattice(5, r), steps=50),
    "sensitivity": lambda r: jl.sensitivity(systems.Logistic(r), steps=100),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOWERED)
def test_it_lowers_for_cuda_with_no_callback_no_looping_library_and_no_tf32(name):
    with device.tracing_for("gpu"):
        function = jax.jit(jax.vmap(LOWERED[name]))
        text = function.trace(np.ones(100)).lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @([\w.]+)", text)) - {"LayoutConstraint"}
    assert "stablehlo.while" in text
    assert all(re.match(r"cu\w*_(getrf|potrf|gesvdj|lu_pivots)", call) for call in calls), calls
    # jaxlib takes a batch of singular values in one call only up to 32 rows.
    for shape in re.findall(r"custom_call @\w*gesvdj.*?: \(tensor<([\dx]+)x", text):
        assert max(map(int, shape.split("x")[-2:])) <= 32
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.slow
def test_the_form_follows_the_device_that_the_work_runs_on(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu = jax.devices("cpu")[0]
    assert device.platform([np.ones(1), jnp.ones(1)]) == "gpu"
    assert device.platform([np.ones(1), jax.device_put(1.0, cpu)]) == "cpu"
    with jax.default_device(cpu):
        assert device.is_cpu()
    forms = []
    monkeypatch.setattr(
        loop, "choose_form", lambda *a, **k: forms.append(choose_form(*a, **k)) or forms[-1]
    )
    data = jl.sweep(lambda x, r: r * x, 1.0, 1.0, over={"params": [0.5]}, steps=17, devices=[cpu])
    assert_allclose(data.exponents, np.log(0.5))
    assert {form.summing for form in forms} == {"stored"}
    with pytest.raises(ValueError, match="`devices` must list devices of one kind"):
        jl.sweep(systems.Henon(), over={"a": [1]}, steps=10, devices="cpu")


def note_platforms(monkeypatch):
    """Pretend that JAX's default is a GPU, and collect the platform that each run is made for."""
    platforms = []

    def noting(*arguments, **settings):
        platforms.append(device.platform())
        raise InterruptedError

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(compiled.Call, "compute", noting)
    monkeypatch.setattr(compiled, "_bytes_per_point", lambda call: 1000)
    return platforms


def of_henon(analysis, **settings):
    return lambda a=1.4: analysis(systems.Henon(a), **settings)


def chosen_by_the_user():
    with device.tracing_for("gpu"):
        jl.spectrum(systems.Henon(), steps=100)


PLACES = {
    "one small orbit": (of_henon(jl.spectrum, steps=1e6), "cpu"),
    "one small flow": (lambda: jl.spectrum(jl.flow(systems.Lorenz63(), 1.0), steps=100), "cpu"),
    "floquet": (of_henon(jl.floquet, period=1), "cpu"),
    "a batch of floquet": (lambda: jax.vmap(of_henon(jl.floquet, period=1))(np.ones(9)), "cpu"),
    "a batch": (lambda: jax.vmap(of_henon(jl.spectrum, steps=100))(np.ones(9)), "gpu"),
    "one large orbit": (lambda: jl.spectrum(lattice(1000, 3.9), steps=100, k=100), "gpu"),
    "an ensemble": (of_henon(jl.estimate, tol=1e-3), "gpu"),
    "a choice of the user's": (chosen_by_the_user, "gpu"),
}


@pytest.mark.parametrize("name", PLACES)
def test_work_that_cannot_fill_a_gpu_goes_to_the_cpu(name, monkeypatch):
    (call, expected), platforms = PLACES[name], note_platforms(monkeypatch)
    with pytest.raises(InterruptedError):
        call()
    assert platforms == [expected]


def test_a_sweep_narrows_its_tile_until_it_fits_the_device(monkeypatch):
    def longest_stretch(f, x0, params):
        return {"value": jl.stretches(f, x0, params, steps=10_000).max()}

    built, build = [], kernel.build
    monkeypatch.setattr(kernel, "build", lambda *all: built.append(build(*all)) or built[-1])
    monkeypatch.setattr(tuning, "room", lambda devices: 2e6)
    rates = np.linspace(0.1, 1, 150)
    data = jl.sweep(lambda x, r: r * x, 1.0, 1.0, over={"params": rates}, analysis=longest_stretch)
    assert_allclose(data.value, np.log(rates), atol=1e-14)
    assert 1 < built[0].tile < 64 and built[0].bytes_needed(jax.devices()[0]) <= 2e6

"""Checks that need several devices. `test_meshes.py` runs this file in a process that has them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxlyap as jl

RATES = np.linspace(0.2, 0.9, 8)


def sharded(kind=AxisType.Explicit):
    mesh = jax.make_mesh((2, 2), ("orbits", "spare"), (kind,) * 2)
    return mesh, jax.device_put(RATES, NamedSharding(mesh, P("orbits")))


def scaled(x, rate):
    return rate * x * 0.5 ** jnp.arange(len(x))


def top(rate):
    return jl.spectrum(scaled, np.ones(2), rate, steps=20, transient=80).exponents[0]


def closed_over(rate):
    def f(x):
        inner = jax.lax.fori_loop(0, 2, lambda _, y: jnp.sqrt(rate) * y, x + 0 * rate)
        return jnp.where(x > -1, jax.nn.relu(inner), 0)

    return jl.spectrum(f, 1.0, steps=20).exponents[0]


def of_a_flow(rate):
    step = jl.flow(lambda t, x, r: jnp.log(r) * x, 0.1)
    return jl.spectrum(step, 1.0, rate, steps=20).exponents[0]


LOG_OF_RATE = {
    "scalars": top,
    "closure": closed_over,
    "adaptive": of_a_flow,
    "weight": lambda r: jl.spectrum(scaled, [1], r, steps=20, weight=jnp.cos).exponents[0],
    "estimate": lambda rate: jl.estimate(scaled, [1], rate, tol=1e-6).exponents[0],
    "finite_time": lambda rate: jl.finite_time(scaled, [1, 1], rate, steps=5).exponents[0],
    "sensitivity": lambda r: -jnp.log(jl.sensitivity(scaled, [1], r, steps=20).gradient[0]),
}


@pytest.mark.parametrize("name", LOG_OF_RATE)
def test_vmap_over_an_explicit_mesh(name):
    mesh, rates = sharded()
    with jax.set_mesh(mesh):
        found = jax.jit(jax.vmap(LOG_OF_RATE[name]))(rates)
    assert_allclose(found, np.log(RATES), atol=1e-9)
    assert found.sharding.spec == P("orbits")


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_vmap_with_no_mesh_set(kind):
    _, rates = sharded(kind)
    assert_allclose(jax.vmap(top)(rates), np.log(RATES))
    assert_allclose(jax.jit(jax.vmap(jax.grad(top)))(rates), 1 / RATES)


def by_shards(name):
    mesh, rates = sharded()
    each = jax.shard_map(jax.vmap(LOG_OF_RATE[name]), mesh=mesh, out_specs=P("orbits"))
    return jax.jit(each), rates


@pytest.mark.parametrize("name", ["scalars", "closure", "adaptive"])
def test_shard_map(name):
    run, rates = by_shards(name)
    assert_allclose(run(rates), np.log(RATES), atol=1e-9)


@pytest.mark.parametrize("name", ["weight", "estimate", "finite_time", "sensitivity"])
def test_shard_map_accepts_the_types_of_the_other_analyses(name):
    """Each device then runs the program of a plain `vmap`, which has its own tests."""
    run, rates = by_shards(name)
    assert run.lower(rates).out_info.sharding.spec == P("orbits")


def test_a_wide_batch_of_arrays_is_tiled_and_not_gathered():
    def run(rate):
        return jl.spectrum(scaled, np.ones(4), rate, steps=20, transient=80).exponents[0]

    mesh, rates = jax.make_mesh((4,), ("orbits",)), np.linspace(0.2, 0.9, 280)
    with jax.set_mesh(mesh):
        parted = jax.device_put(rates, P("orbits"))
        program = jax.jit(jax.vmap(run)).lower(parted).compile()
        assert_allclose(program(parted), np.log(rates))
    assert "all-gather" not in program.as_text() and "f64[4,4,70]" not in program.as_text()


def test_shard_map_without_jit_or_vmap():
    mesh, rates = sharded()
    each = jax.shard_map(lambda r: top(r[0])[None], mesh=mesh, out_specs=P("orbits"))
    assert_allclose(each(rates), np.log(RATES[::4]))


@pytest.mark.parametrize("log", [top, closed_over], ids=["params", "closure"])
def test_the_gradient_by_what_devices_share_is_summed_once(log):
    def of_shard(rates, shared):
        def one(rate):
            own = jl.spectrum(lambda x, r: shared * r * x, 1.0, rate, steps=20).exponents[0]
            return own + log(shared * rate)

        return jax.vmap(one)(rates)

    mesh, rates = sharded()
    with jax.set_mesh(mesh):
        for run in (of_shard, jax.shard_map(of_shard, out_specs=P("orbits"))):
            loss = jax.jit(jax.grad(lambda *both, run=run: run(*both).sum(), (0, 1)))
            by_rate, by_shared = loss(rates, jnp.asarray(0.5))
            assert_allclose(by_rate, 2 / RATES)
            assert_allclose(by_shared, 2 * len(RATES) / 0.5)


def test_one_orbit_with_sharded_parameters():
    mesh, rates = sharded()
    with jax.set_mesh(mesh):
        result = jl.spectrum(lambda x, r: r * x, rates, rates, steps=20, transient=500, k=1)
    assert_allclose(result.exponents, np.log(0.9))


def test_a_sweep_under_a_mesh(tmp_path):
    mesh, rates = sharded()
    settings = {"over": {"params": rates}, "steps": 9, "store": tmp_path / "s.nc"}
    with jax.set_mesh(mesh):
        one = jnp.ones(1)
        data = jl.sweep(lambda x, r: one * r * x, one, jnp.asarray(1.0), **settings)
    assert_allclose(data.exponents[:, 0], np.log(RATES))
    one = jnp.ones(1)
    assert jl.sweep(lambda x, r: one * r * x, one, 1.0, **settings).equals(data)

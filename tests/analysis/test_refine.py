"""`refine`, against exact values and the references of experiments/refining/truth.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from experiments.refining import maps, truth
from experiments.refining.hyperbolic import CAT, CIRCLE

TURN, GOLDEN = 2 * np.pi, (5**0.5 - 1) / 2


def assert_refined(found, method, known, bound, blur=0.0):
    assert found.ok and found.method == method
    miss = abs(found.exponents - np.array(known))
    assert np.all(miss < 5 * found.error + blur) and np.all(np.maximum(miss, found.error) < bound)


def cocycle(constant, rotation=GOLDEN, slopes=(1, 0, 0)):
    return jnp.array([*slopes, 0.3, 1.0, 2.0, constant, rotation])


def on_circle(p):
    return jl.refine(maps.cocycle, [0.1, 0.1], p, steps=4e5, transient=200)


def blaschke(a, x0=0.1):
    return jl.refine(maps.blaschke, [x0], [a], steps=2e6, transient=100)


def test_tinkerbell_to_ten_digits():
    found = jl.refine(jl.systems.Tinkerbell(), steps=1e6, transient=4000)
    assert_refined(found, "subtraction", [0, -0.14291782185], 1e-10, blur=5e-12)
    assert "subtraction" in repr(found)


@pytest.mark.slow
def test_cocycles_meet_jensens_formula():
    for constant, rotation, slopes in [
        (0.0, GOLDEN, (1, 0, 0)),
        (0.3, 2**0.5 - 1, (0.5, 0.4, 0.3)),
        (-0.1, np.e - 2, (0.1, 0.2, 0.9)),  # Six zeros.
    ]:
        p = cocycle(constant, rotation, slopes)
        lower = truth.mean_log(constant, np.array(p[:3] * np.exp(1j * p[3:6])))
        assert_refined(on_circle(p), "subtraction", [0, lower], 1e-10, blur=1e-14)
    assert_refined(on_circle(cocycle(1.0)), "subtraction", [0, np.log(0.5)], 1e-7)  # A double zero.


def test_a_circle_with_no_zero_or_near_a_resonance_gets_the_average():
    smooth = on_circle(cocycle(1.2))
    assert_refined(smooth, "average", [0, np.log(0.5) + np.arccosh(1.2)], 1e-12, blur=1e-15)
    resonant = on_circle(cocycle(0.2, 13 / 37 + 1e-7))
    assert abs(resonant.exponents[1] - np.log(0.5)) < 5 * resonant.error[1]


@pytest.mark.slow
def test_a_circle_that_loops():
    def f(z):
        w, y = z[0] + 1j * z[1], z[2]
        w = w * jnp.exp(1j * TURN * GOLDEN) * abs(w) ** -0.1
        return jnp.array([w.real, w.imag, (w**3 + w / 2).real * y / 2])

    def twist(z, sign):
        return z.at[2].add(sign * jnp.sin(3 * z[0]))

    def shear(z, sign):
        return z.at[:2].add(sign * jnp.array([2 * z[2], z[2] ** 2]))

    def looping(z):
        return shear(twist(f(twist(shear(z, -1), -1)), 1), 1)

    found = jl.refine(looping, [1.0, 0.0, 0.1], steps=1e6, transient=1000)
    lower = truth.mean_log(0, np.array([0.25, 0, 0.5]))
    assert_refined(found, "subtraction", [0, np.log(0.9), lower], 1e-9, blur=1e-14)


@pytest.mark.slow
def test_circles_that_are_visited_in_turn():
    def f(x):
        side = jnp.tanh(3 * x[2])
        factor = jnp.where(side > 0, jnp.cos(TURN * x[0]), 0.3 + 0.8 * jnp.sin(2 * TURN * x[0]))
        return (x[0] + GOLDEN) % 1, factor * x[1], 0.9 * (x[2] - jnp.sign(side)) - jnp.sign(side)

    found = jl.refine(f, [0.1, 0.1, 1.0], steps=1e6, transient=500)
    assert_refined(found, "subtraction", [0, np.log(0.9), np.log(0.5 * 0.4) / 2], 1e-10, blur=1e-14)


@pytest.mark.slow
def test_the_slope_on_a_singular_circle():
    slope = jax.grad(lambda p: on_circle(p).exponents[1])(cocycle(0.3, slopes=(0.8, 0, 0)))
    # The exponent is ln(p[0] / 2), wherever the zeros lie.
    assert_allclose(slope[np.array([0, 3, 6, 7])], [1 / 0.8, 0, 0, 0], atol=1e-5)


@pytest.mark.slow
def test_blaschke_maps_by_quadrature_until_they_expand_too_weakly():
    for a in (-0.3, 0.1, 0.4):
        assert_refined(blaschke(a), "quadrature", [truth.blaschke(a)], 1e-9)
    assert_refined(blaschke(0.97), "average", [truth.blaschke(0.97)], 1e-2)


@pytest.mark.slow
def test_the_response_of_a_chaotic_exponent_to_many_parameters():
    def top(p):
        return jl.refine(maps.circle_map, [0.1], p, steps=2e7, transient=100).exponents[0]

    value, slope = jax.value_and_grad(top)(CIRCLE)
    assert abs(value - 0.683771960242145) < 1e-10 and abs(slope[0] + 0.0271471393) < 1e-6
    for index in (1, 2, 3):
        shift = 1e-4 * np.eye(6)[index]
        above, below = (maps.solenoid_exponents(np.array(CIRCLE) + s)[0] for s in (shift, -shift))
        assert abs(slope[index] - (above - below) / 2e-4) < 1e-6


@pytest.mark.slow
def test_the_slope_of_the_blaschke_exponent_from_any_start():
    def top(a, x0):
        return jl.refine(maps.blaschke, [x0], [a], steps=2e7, transient=1000).exponents[0]

    for x0 in (0.1, 0.61):
        assert abs(jax.grad(top)(0.5, x0) + 0.5 / (0.75 + 0.75**0.5)) < 1e-6


@pytest.mark.slow
def test_the_perturbed_cat_map_has_its_whole_spectrum():
    found = jl.refine(maps.perturbed_cat, [0.1, 0.2], CAT, steps=2e7, transient=100)
    known, blur = truth.perturbed_cat(np.array(CAT[:2]), 1.0, longest=11)
    assert abs(known[0] - 0.96162328805) < 1e-10
    assert_refined(found, "quadrature", known, 1e-9, blur)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "top", "blur"),
    [(jl.systems.Henon(), 0.41922, 5e-5), (jl.systems.Logistic(), np.log(2), 0)],
    ids=["henon", "logistic"],
)
def test_other_chaos_gets_the_average_and_no_slope(system, top, blur):
    def run(system):
        found = jl.refine(system, steps=2e5, transient=1000, k=1)
        return found.exponents[0], found

    slope, found = jax.grad(run, has_aux=True)(jax.tree.map(jnp.asarray, system))
    assert_refined(found, "average", [top], 1e-2, blur)
    assert np.isnan(jax.tree.leaves(slope)[0])


@pytest.mark.slow
def test_a_jump_makes_no_false_plateau():
    found = jl.refine(jl.systems.SkewTent(), steps=2e6)
    assert_refined(found, "average", [-0.3 * np.log(0.3) - 0.7 * np.log(0.7)], 1e-2)


@pytest.mark.slow
def test_a_second_direction_that_does_not_contract_rules_out_quadrature():
    p = [0.303, 0.0185, 0.738]
    found = jl.refine(maps.chaotically_driven, [0.16, 0.1], p, steps=1e6, transient=100, k=1)
    top = np.mean(truth.blaschke(p[0] + p[1] * np.cos(TURN * np.arange(64) / 64)))
    assert_refined(found, "average", [top], 1e-2)


@pytest.mark.slow
def test_each_member_of_a_batch_gets_its_own_method():
    found = jax.jit(jax.vmap(blaschke))(jnp.array([0.4, 0.97, 0.4]), jnp.array([0.1, 0.1, np.nan]))
    assert found.method.name.tolist() == ["quadrature", "average", "average"]
    assert found.status.name.tolist() == ["ok", "ok", "nan"] and np.isnan(found.exponents[2])
    miss = abs(found.exponents[:2, 0] - truth.blaschke(np.array([0.4, 0.97])))
    assert miss[0] < 1e-9 and miss[1] < 5 * found.error[1, 0]


@pytest.mark.slow
def test_a_sweep_names_the_method():
    over = {"a": [0.33, 3.0]}
    data = jl.sweep(
        jl.systems.Tinkerbell(), over=over, analysis="refine", steps=1e6, transient=4000
    )
    assert data.method.flag_meanings.split()[int(data.method[0])] == "subtraction"
    assert abs(data.exponents[0, 1] + 0.14291782185) < 1e-10 and not data.ok[1]


@pytest.mark.slow
def test_the_budget_is_kept():
    calls = []

    def counted(x, p):
        jax.debug.callback(lambda x: calls.append(1), x)
        return maps.blaschke(x, p)

    jl.refine(counted, [0.1], [0.1], steps=1e5)
    assert 0.8e5 < len(calls) < 1.02e5


@pytest.mark.slow
def test_a_small_budget_gets_the_average_with_its_slope():
    def exponent(r):
        return jl.refine(jl.systems.Logistic(r), steps=2000, transient=200).exponents[0]

    # The multiplier of the two-cycle is 4 + 2 r - r².
    assert_allclose(jax.value_and_grad(exponent)(3.2), [np.log(0.4), (1 - 3.2) / 0.16])
    with pytest.raises(ValueError, match="`steps`"):
        jl.refine(jl.systems.Logistic(), steps=0)


@pytest.mark.slow
def test_no_slope_by_a_parameter_that_opens_a_jump():
    def top(p):
        def f(x, p):
            return (p["a"] * x + p["e"] * jnp.sin(2 * np.pi * x)) % 1

        return jl.refine(f, 0.1, p, steps=2e6).exponents[0]

    slopes = jax.grad(top)({"a": 3.0, "e": 0.05})
    assert np.isnan(slopes["a"])
    apart = top({"a": 3.0, "e": 0.0501}) - top({"a": 3.0, "e": 0.0499})
    assert abs(slopes["e"] - apart / 2e-4) < 1e-5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Jacobian of `f` may jump")
def test_the_slope_by_the_order_of_a_zero():
    def f(x, s):
        return abs(jnp.cos(2 * np.pi * x[1])) ** s * x[0], (x[1] + (5**0.5 - 1) / 2) % 1

    slope = jax.grad(lambda s: jl.refine(f, [0, 0.1], s, steps=2e5).exponents[1])(1.0)
    assert abs(slope + np.log(2)) < 1e-7

"""Importing the package, the XLA flag, the logarithm and printing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlyap as jl
from jaxlyap._backend import xla
from jaxlyap._backend.log import log
from jaxlyap._base.digits import with_error

from .reference import python

NEEDS_FLAG = jax.__version_info__ < (0, 12)
OPTION = "xla_cpu_small_while_loop_byte_threshold"


def test_float32_and_a_late_import_each_warn_once():
    run = python(
        "import jax, warnings; warnings.simplefilter('always'); jax.numpy.ones(1) + 1\n"
        "import jaxlyap as jl\n"
        "for r in (3.2, 3.3): result = jl.spectrum(jl.systems.Logistic(r), steps=100)\n"
        "print(jax.config.jax_enable_x64, result.exponents.dtype, result.status)"
    )
    assert run.stdout.split() == ["False", "float32", "ok"]
    assert run.stderr.count('jax.config.update("jax_enable_x64", True)') == 1
    assert run.stderr.count("had already started") == NEEDS_FLAG
    assert run.stderr.count("<string>:3: UserWarning") == 1 + NEEDS_FLAG


def test_the_flag_is_set_only_where_needed_and_can_be_refused():
    code = "import os, jaxlyap; print(os.environ.get('XLA_FLAGS'))"
    assert (OPTION in python(code).stdout) == NEEDS_FLAG
    assert python(code, JAXLYAP_KEEP_XLA_FLAGS="1").stdout.strip() == "None"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--a=1", "--a=1 --xla_backend_extra_options=NEW"),
        ("--xla_backend_extra_options=b=2 --a", "--xla_backend_extra_options=NEW,b=2 --a"),
        ("--xla_backend_extra_options='b=2'", "--xla_backend_extra_options='NEW,b=2'"),
        (f"--xla_backend_extra_options={OPTION}=5", f"--xla_backend_extra_options={OPTION}=5"),
    ],
)
def test_the_users_flags_are_kept(flags, expected):
    assert xla.with_threshold(flags) == expected.replace("NEW", f"{OPTION}={xla._BYTES}")


@pytest.mark.parametrize("batch", [(), (200,)])
@pytest.mark.lowest
def test_a_users_map_runs_as_one_kernel(batch):
    def run(a):
        return jl.spectrum(lambda x: [1 - a * x[0] ** 2 + x[1], 0.3 * x[0]], [0, 0], steps=1e4)

    text = jax.jit(jax.vmap(run) if batch else run).lower(jnp.ones(batch)).compile().as_text()
    entry = text[text.index("ENTRY") :]
    # Only the loop over the tiles of a batch may be left to XLA's slow dispatcher.
    assert "xla_cpu_small_call" in text and entry.count(" while(") <= len(batch)


@pytest.mark.lowest
def test_the_logarithm():
    rng = np.random.default_rng(0)
    x = np.append(np.exp(rng.uniform(-700, 700, 10_000)), 1 + rng.uniform(-0.5, 1, 10_000) ** 9)
    assert_allclose(jax.jit(log)(x), np.log(x), rtol=5e-16, atol=0)
    special = jnp.array([0.0, 1.0, np.inf, np.nan, -1.0])
    assert_array_equal(jax.jit(log)(special), [-np.inf, 0, np.inf, np.nan, np.nan])
    subnormal = jnp.array([5e-324, 1e-310])
    assert_array_equal(jax.jit(log)(subnormal), jax.jit(jnp.log)(subnormal))
    assert_allclose(jax.grad(jax.grad(log))(jnp.array(4.0)), -1 / 16)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.4192234, 3.2e-4, "0.4192 ± 0.0003"),
        (0.4192234, 9.7e-4, "0.419 ± 0.001"),
        (-1e-17, 2e-15, "0.000000000000000 ± 2e-15"),
        (12345.6, 200.0, "12300 ± 200"),
        (1.23456e-30, 1e-33, "1.235e-30 ± 1e-33"),
        (1 - 2.26j, 0.1, "(1.0 - 2.3j) ± 0.1"),
        (-np.inf, 0.0, "-inf"),
        (-np.inf, np.inf, "-inf (unresolved)"),
        (np.nan, np.nan, "nan"),
    ],
)
def test_only_supported_digits_are_printed(value, error, text):
    assert with_error(value, error) == text


def test_results_print_as_text_and_as_tables():
    result = jl.spectrum(jl.systems.Henon(), steps=1e4)
    assert repr(result).startswith("Spectrum\n  exponents: [0.4")
    assert f"{result.exponents[0]:.6f}" not in repr(result) + result._repr_html_()
    assert result._repr_html_().count("<tr>") == 3
    assert "exponents=" in repr(jax.eval_shape(lambda: result))

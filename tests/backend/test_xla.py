import jax
import jax.numpy as jnp
import pytest

import jaxlyap as jl
from jaxlyap._backend import xla

from ..reference import (
    python,
)

NEEDS_FLAG = jax.__version_info__ < (0, 12)
OPTION = "xla_cpu_small_while_loop_byte_threshold"


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (200,)])
@pytest.mark.lowest
def test_a_users_map_runs_as_one_kernel(batch):
    if jax.default_backend() != "cpu":
        pytest.skip("needs the CPU to be the default device")

    def run(a):
        return jl.spectrum(lambda x: [1 - a * x[0] ** 2 + x[1], 0.3 * x[0]], [0, 0], steps=1e4)

    text = jax.jit(jax.vmap(run) if batch else run).lower(jnp.ones(batch)).compile().as_text()
    entry = text[text.index("ENTRY") :]
    # Only the loop over the tiles of a batch may be left to XLA's slow dispatcher.
    assert "xla_cpu_small_call" in text and entry.count(" while(") <= len(batch)

import gc
import os

import jax
import matplotlib
import pytest

import jaxlyap  # noqa: F401  Before the first computation, so that it can configure XLA.

from .optional import MISSING

# Each worker, and each process that one starts, would otherwise claim three quarters of a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
# Tracing makes millions of objects that live on, and Python would search them far too often.
gc.set_threshold(100_000, 20)


def pytest_addoption(parser):
    parser.addoption("--need-all", action="store_true", help="fail if a package is missing")


def pytest_configure(config):
    if config.getoption("--need-all") and MISSING:
        raise pytest.UsageError(f"Tests would be skipped. Install {', '.join(MISSING)}.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that imports a missing optional package, as a snippet of the manual may."""
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if (package := (error.name or "").partition(".")[0]) in MISSING:
            pytest.skip(f"needs {package}")
        raise


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory, worker_id):
    """The workers of one run, and the processes that they start, compile each program once."""
    own = tmp_path_factory.getbasetemp()
    options = {
        "jax_compilation_cache_dir": str((own if worker_id == "master" else own.parent) / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
        # Noting pytest's deep stack in every operation takes a tenth of the time.
        "jax_traceback_in_locations_limit": 0,
    }
    for name, value in options.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)

import os

import jax
import matplotlib
import pytest
from hypothesis import settings

import jaxlyap  # noqa: F401  Before the first computation, so that it can configure XLA.

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")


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

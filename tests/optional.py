"""Packages that only some tests need. Without one, those tests are skipped and say why."""

import importlib.util

import numpy as np
import pytest

OPTIONAL = ("hypothesis", "flax", "exponax", "mujoco", "dask", "distributed", "dask_jobqueue")
MISSING = [name for name in OPTIONAL if importlib.util.find_spec(name) is None]


def with_random_generators(test):
    """Run `test` with each of twenty seeded generators as its last argument."""
    if "hypothesis" in MISSING:
        return pytest.mark.skip(reason="needs hypothesis")(test)
    from hypothesis import given, settings, strategies

    seeded = settings(derandomize=True, max_examples=20, deadline=None, database=None)
    return seeded(given(strategies.integers(0, 2**32 - 1).map(np.random.default_rng))(test))

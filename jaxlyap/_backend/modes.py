"""The contexts of JAX that are meant for the user's own code, and not for ours."""

import contextlib
from collections.abc import Iterator

import jax

from .._base.internals import classic_scan


@contextlib.contextmanager
def default_promotion() -> Iterator[None]:
    """Lift the strict modes. Also a decorator, for rules that JAX calls after we have returned."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), classic_scan():
        yield


@contextlib.contextmanager
def outside_contexts() -> Iterator[None]:
    """For a sweep, which also brings a mesh of its own."""
    mesh = jax.sharding.get_abstract_mesh()
    with default_promotion(), contextlib.nullcontext() if mesh.empty else jax.set_mesh(None):
        yield

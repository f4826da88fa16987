"""This way of summing takes all the steps of a chunk first, and then observes them at once.

A CPU always uses it. Logarithms and observables do not feed back into the orbit. Taken afterwards,
they vectorise along time, and stay off the loop's critical path.
"""

import jax
from jax import lax
from jaxtyping import Array, PyTree

from .._backend import reversible
from .stepping import Orbit, Stepping


def series_of_chunk(
    stepping: Stepping, orbit: Orbit, items: tuple[Array, PyTree], is_check: bool
) -> tuple[Orbit, PyTree]:
    """Return the orbit after the steps in `items`, and what was observed at each."""
    # Reverse mode keeps a network's matrix products, unless a loop makes too many of them.
    has_loops = stepping.problem.has_loops
    kept = reversible.is_loop if has_loops else jax.checkpoint_policies.dots_saveable
    take = jax.checkpoint(lambda *both: stepping.take(*both), prevent_cse=False, policy=kept)
    orbit, taken = stepping.space.scan(take, orbit, items, unroll=stepping.chunks.per_pass)
    # What a check observes is itself a step, which compiles far sooner without a batch.
    if is_check:
        return orbit, lax.map(lambda one: stepping.look(*one), (*items, taken))
    return orbit, jax.vmap(lambda *one: stepping.look(*one))(*items, taken)

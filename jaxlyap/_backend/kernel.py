"""This module asks XLA to compile a loop as one CPU kernel.

From jax 0.12.2, XLA does that by itself only for a loop of up to 64 operations on vectors. It
dispatches those of a longer loop one at a time, which takes two to three times as long.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.experimental import xla_metadata
from jaxtyping import Array, PyTree

from .._base import internals
from . import xla

ELEMENTWISE = frozenset(
    "abs add add_any and atan atan2 clamp convert_element_type copy cos cosh div eq exp expm1 "  # noqa: SIM905
    "floor ge gt integer_pow jaxlyap_sine le log log1p logistic lt max min mul ne neg not or "
    "pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan "
    "tanh".split()
)
_FITS_IN_A_KERNEL = ELEMENTWISE | frozenset(
    "broadcast_in_dim ceil concatenate cond custom_jvp_call dynamic_slice iota is_finite "  # noqa: SIM905
    "jaxlyap_lanes jaxlyap_log jaxlyap_mixture jaxlyap_once jaxlyap_pin jaxlyap_rsqrt jit pad "
    "reduce_and reduce_max reduce_or reduce_sum remat2 reshape rev scan slice split squeeze stack "
    "transpose unstack unvmap_any while jaxlyap_kernel".split()
)
"""These operations are sure not to call a library, which a kernel cannot do."""
_MOST_NUMBERS = 8192
"""XLA may share the work on a larger array among threads, which a kernel cannot do either."""


def _run(*arrays: Array, traced: Any) -> list[Array]:
    return internals.evaluated(traced, *arrays)


def _tagged(*arrays: Array, traced: Any) -> list[Array]:
    tag = {"xla_cpu_small_call": "true", "inlineable": "false"}
    run = functools.partial(_run, traced=traced)
    return xla_metadata.xla_metadata_call(run, **tag)(*arrays)  # type: ignore[attr-defined]


def _batched(arrays: Sequence[Array], axes: Sequence[Any], *, traced: Any) -> Any:
    results = jax.vmap(functools.partial(_run, traced=traced), tuple(axes))(*arrays)
    return results, [0] * len(results)


# Differentiating or batching this primitive drops the tag.
_kernel = internals.primitive(
    "kernel",
    _run,
    lambda *_, traced: (traced.out_avals, traced.effects),
    batched=_batched,
    jvp=internals.jvp_through(_run),
    on_cpu=_tagged,
    has_many=True,
)


def _operations(traced: Any) -> Iterator[tuple[str, int]]:
    """Yield the name of each operation at any depth, with the size of its largest array.

    A loop, branch or call has the size 0, since the operations within it do its work.
    """
    for operation in internals.jaxpr_and_constants(traced)[0].eqns:
        bodies = list(internals.traces_among(internals.settings_of(operation)))
        atoms = () if bodies else (*operation.invars, *operation.outvars)
        sizes = (getattr(atom.aval, "size", 0) for atom in atoms)
        yield internals.name_of(operation), max(sizes, default=0)
        for body in bodies:
            yield from _operations(body)


def as_one_kernel(loop: Callable[..., PyTree], *operands: PyTree) -> Any:
    """Return `loop(*operands)`, tagged as one kernel if this JAX needs that and the loop gains."""
    if xla.joins_long_loops():
        return loop(*operands)
    traced, closed_over, shapes = internals.opened(loop, *operands)
    arrays = [*closed_over, *jax.tree.leaves(operands)]
    names, sizes = zip(*_operations(traced), strict=True)
    fits = _FITS_IN_A_KERNEL.issuperset(names) and max(sizes) <= _MOST_NUMBERS
    # A tagged loop stores even its unused results. Only a step with a loop of its own repays that.
    pays = fits and "while" in names
    results = (_kernel.bind if pays else _run)(*arrays, traced=traced)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)

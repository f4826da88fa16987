"""Every name of JAX and Equinox that we use and that they do not promise to keep.

No other file may import such a name, so a new release of JAX is met here and nowhere else.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox.internal
import jax
from jax._src import config, distributed, xla_bridge
from jax._src.interpreters.ad import jvp_jaxpr
from jax._src.interpreters.batching import BatchTrace
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend import core, linear_util
from jax.interpreters import ad, batching, mlir, partial_eval

NEWEST_TESTED = (0, 12)
"""This is the newest release of JAX that was tested. A version's last number only mends faults."""

Tracer, Primitive, Literal = jax.core.Tracer, core.Primitive, core.Literal
Jaxpr, ClosedJaxpr = core.Jaxpr, core.ClosedJaxpr
Operation = Any
"""An equation of a jaxpr."""
SymbolicZero, Zero = jax.custom_derivatives.SymbolicZero, ad.Zero
eval_context, backends_are_initialized = jax.core.eval_context, xla_bridge.backends_are_initialized
unvmap_any, unvmap_max = equinox.internal.unvmap_any, equinox.internal.unvmap_max
nextafter = equinox.internal.nextafter

_OBJECTS = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "remat2",
}
"""From jax 0.12 an operation may be an object. These stand for the primitives of old."""


def coordinator() -> Any:
    """The table that the processes of `jax.distributed` share."""
    return distributed.global_state.client


def classic_scan() -> contextlib.AbstractContextManager[None]:
    """The scan of `jax_scan3` has no `vmap` and no reverse mode yet, and ignores `reverse`."""
    flag = getattr(config, "scan3", None)
    return contextlib.nullcontext() if flag is None else flag(False)


def stored_by_rows(matrix: Any) -> Any:
    """Make XLA keep each row of `matrix` together in memory."""
    return with_layout_constraint(matrix, Layout((0, 1)))


def batch_sizes() -> tuple[int, ...] | None:
    """Of each `vmap` around the caller. None under any other transformation, such as `jit`."""
    with core.take_current_trace() as trace:
        sizes = []
        while isinstance(trace, BatchTrace):
            sizes.append(trace.axis_data.size)
            trace = trace.parent_trace
    return tuple(sizes) if type(trace).__name__ == "EvalTrace" else None


def is_mapped(value: Any) -> bool:
    """By the innermost `vmap` around the caller."""
    with core.take_current_trace() as trace:
        return isinstance(value, Tracer) and value._trace is trace


def unmapped(value: Any) -> Any:
    """The array that holds a whole batch."""
    while isinstance(value, Tracer) and isinstance(value._trace, BatchTrace):
        value = value.val  # type: ignore[attr-defined]
    return value


def _as_callback(
    function: Callable[..., Any], context: Any, /, *operands: Any, **settings: Any
) -> Any:
    def call(*arrays: Any) -> tuple[Any]:
        return (function(*arrays, **settings),)

    types = context.avals_in, context.avals_out
    return mlir.emit_python_callback(context, call, None, operands, *types, has_side_effect=False)[
        0
    ]


def primitive(
    name: str,
    run: Callable[..., Any],
    types: Callable[..., Any] = lambda first, *_, **__: first,
    *,
    batched: Callable[..., Any] | None = None,
    jvp: Callable[..., Any] | None = None,
    transposed: Callable[..., Any] | None = None,
    on_cpu: Callable[..., Any] | None = None,
    in_python: Callable[..., Any] | None = None,
    has_many: bool = False,
) -> Any:
    """A new operation that computes `run`. By default it is elementwise, with one operand.

    Given `in_python`, a compiled program calls that instead, on NumPy arrays.
    """
    new = Primitive(f"jaxlyap_{name}")
    new.multiple_results = has_many
    new.def_impl(run)
    (new.def_effectful_abstract_eval if has_many else new.def_abstract_eval)(types)
    if in_python is None:
        mlir.register_lowering(new, mlir.lower_fun(run, has_many))
    else:
        mlir.register_lowering(new, functools.partial(_as_callback, in_python), cacheable=False)
    if on_cpu is not None:
        mlir.register_lowering(new, mlir.lower_fun(on_cpu, has_many), "cpu")

    def under_vmap(_: Any, arrays: Sequence[Any], axes: Sequence[Any], /, **settings: Any) -> Any:
        if batched is not None and any(axis is not None for axis in axes):
            return batched(arrays, axes, **settings)
        results = new.bind(*arrays, **settings)
        return results, [None] * len(results) if has_many else next(iter(axes), None)

    batching.fancy_primitive_batchers[new] = under_vmap
    if jvp is not None:
        ad.primitive_jvps[new] = jvp
    if transposed is not None:
        ad.primitive_transposes[new] = transposed
    return new


def jvp_through(run: Callable[..., Any]) -> Callable[..., Any]:
    """Return the `jvp` of a primitive with many results, which is that of the function `run`."""

    def rule(arrays: Sequence[Any], tangents: Sequence[Any], /, **settings: Any) -> Any:
        moving = {i: dot for i, dot in enumerate(tangents) if not isinstance(dot, Zero)}

        def of_moving(changed: dict[int, Any]) -> Any:
            return run(*(changed.get(i, array) for i, array in enumerate(arrays)), **settings)

        results, dots = jax.jvp(of_moving, ({i: arrays[i] for i in moving},), (moving,))
        return results, [Zero(jax.typeof(d)) if d.dtype == jax.dtypes.float0 else d for d in dots]

    return rule


batch_in_front, instantiated = batching.bdim_at_front, ad.instantiate_zeros
is_undefined, traces_among = ad.is_undefined_primal, core.jaxprs_in_params


def name_of(operation: Operation) -> str:
    if "_prim" not in operation.params:
        return operation.primitive.name
    name = type(operation.params["_prim"]).__name__
    return _OBJECTS.get(name, name)


def settings_of(operation: Operation) -> dict[str, Any]:
    """Its parameters. A function with a custom derivative has its trace as `call_jaxpr`."""
    if "_prim" not in operation.params:
        return operation.params
    settings = operation.params["_prim"].params
    if name_of(operation) in ("custom_jvp_call", "custom_vjp_call"):
        return {"call_jaxpr": settings["traced"].jaxpr}
    return settings


def jaxpr_and_constants(traced: Any) -> tuple[Any, Sequence[Any]]:
    """A bare jaxpr may have variables for constants, and get their values from elsewhere."""
    return (traced.jaxpr, traced.consts) if isinstance(traced, ClosedJaxpr) else (traced, ())


def expanded(operation: Operation, operands: Sequence[Any]) -> Any:
    """The trace that an operation which is an object stands for."""
    return jax.make_jaxpr(lambda *xs: operation.params["_prim"].expand(*xs))(*operands)


def is_object_with_rule(operation: Operation) -> bool:
    return "_prim" in operation.params and name_of(operation) == "custom_jvp_call"


def can_only_be_transposed(operation: Operation) -> bool:
    """What forward mode makes of a function that has a reverse rule alone."""
    return name_of(operation) == "custom_lin" or "linearized" in operation.primitive.name


def rule_of_object(operation: Operation) -> Any:
    """The trace of its custom derivative: from operands and tangents, to results and tangents."""
    own, types = operation.params["_prim"], [atom.aval for atom in operation.invars]
    both = types, [kind.to_tangent_aval() for kind in types]
    with context_of(operation):
        return jax.make_jaxpr(own.jvp)(*map(own.in_tree.unflatten, both))


def parts_of_scan(operation: Operation) -> tuple[int, int]:
    """How many of its operands are constants, and how many are carried. The rest are mapped."""
    if "ft_in" not in operation.params:  # Before jax 0.12.
        return operation.params["num_consts"], operation.params["num_carry"]
    constants, carry, _ = operation.params["ft_in"].unpack()
    return len(constants), len(carry)


@contextlib.contextmanager
def context_of(operation: Operation) -> Iterator[None]:
    """The settings that it was traced under, such as how random bits are drawn."""
    with operation.ctx.manager:
        yield


def apply(operation: Operation, operands: Sequence[Any], settings: dict[str, Any]) -> Sequence[Any]:
    kind = operation.primitive
    results = kind.bind(*operands, **kind.get_bind_params(settings))
    return results if kind.multiple_results else [results]


def with_each_trace(operation: Operation, change: Callable[[Any], Any]) -> dict[str, Any]:
    """Its parameters after `change`, which also reaches the trace of a custom derivative."""
    settings, rule = jax.tree.map(change, operation.params), operation.params.get("jvp_jaxpr_fun")
    if rule is None:
        return settings

    def traced(*are_zero: bool) -> tuple[Any, ...]:
        with context_of(operation):
            jaxpr, constants, *rest = rule.call_wrapped(*are_zero)
        again = change(ClosedJaxpr(jaxpr, constants))
        return again.jaxpr, again.consts, *rest

    return settings | {"jvp_jaxpr_fun": linear_util.wrap_init(traced, debug_info=rule.debug_info)}


def arguments_read(traced: Any) -> list[bool]:
    """Whether the results of a trace depend on each of its arguments."""
    used = partial_eval.dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars))[1]
    return used[len(used) - len(traced.in_avals) :]


def results_that_move(traced: Any, arguments_move: Sequence[bool]) -> list[bool]:
    """Say which results of a trace have a tangent, given which of its arguments do."""
    return list(jvp_jaxpr(traced, arguments_move, False)[1])


def opened(function: Callable[..., Any], *examples: Any) -> tuple[Any, list[Any], Any]:
    """Trace `function`, with the arrays that it closes over as the first arguments of the trace.

    Return the trace, those arrays, and the shapes of its result.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    wanted = [True] * len(traced.jaxpr.outvars)
    # JAX does not prune inside a custom rule, so do it first.
    program, _ = partial_eval.dce_jaxpr(traced.jaxpr, wanted, instantiate=True)
    # From jax 0.12 a jaxpr holds its constants, and a rule would keep those tracers alive.
    inputs = [*program.constvars, *program.invars]
    effects, names = program.effects, program.debug_info.with_unknown_names()
    program = Jaxpr([], inputs, program.outvars, program.eqns, effects, names)
    return ClosedJaxpr(program, []), list(traced.consts), shapes


def evaluated(traced: Any, *arguments: Any) -> list[Any]:
    """Run a trace that `opened` has made."""
    return jax.core.eval_jaxpr(traced.jaxpr, [], *arguments)


def lifted(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` with the arrays that it closes over made into a first argument, and those arrays.

    Custom derivative and batching rules only see arguments, and users' functions close over
    traced values all the time.
    """
    traced, closed_over, shapes = opened(function, *examples)
    structure = jax.tree.structure(shapes)

    def explicit(values: Any, *arguments: Any) -> Any:
        outputs = evaluated(traced, *values, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return explicit, closed_over

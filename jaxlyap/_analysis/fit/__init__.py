"""Fitting parameters to a loss on the spectrum, with Optax."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._backend.modes import default_promotion
from ..._base.checks import count, unknown
from ..._base.help import with_shared_arguments
from ..._base.leaves import as_arrays, restore
from ..._base.progress import progress_bar
from ..._base.xp import choose, to_numpy
from ..._dynamics.parameters import own_parameters, select, split, with_own_parameters
from ..._dynamics.posing import default_x0
from ..._dynamics.problem import Problem
from ..._dynamics.state import read_state
from ..._engine.compiled import call_of
from ..._engine.spaces import generic_frame
from ..sensitivity import sensitivity
from ..spectrum import spectrum
from .verdict import Iteration, examined, reason_to_stop, shortfall

_ENSEMBLE_SETTINGS = ("key", "radius", "ensemble")


@dataclasses.dataclass(frozen=True)
class Fit:
    """This is the outcome of `fit`. The last entries of its history belong to `f` and `params`."""

    f: Any
    """This is the map, with its fitted fields if there were no `params`."""
    params: Any
    """These are the fitted parameters."""
    losses: Float[np.ndarray, " iteration"]
    """This is the loss at each iteration."""
    exponents: Float[np.ndarray, "iteration k"]
    """These are the exponents at each iteration."""
    message: str
    """This says why the fit stopped early or got nowhere. It is empty if all went well."""

    @property
    def ok(self) -> bool:
        """This is true if the loss fell by twice its error, or ended at its least."""
        return not self.message

    def __repr__(self) -> str:
        path = f", loss {self.losses[0]:.3g} to {self.losses[-1]:.3g}" if len(self.losses) else ""
        return f"Fit({len(self.losses)} iterations{path}) {self.message}".strip()


@jax.custom_jvp
def _with_slope(parameter: Array, slope: Array) -> Array:
    """Zero, with `slope` as its derivative."""
    return jnp.zeros((), parameter.dtype)


_with_slope.defjvps(lambda dot, _, parameter, slope: jnp.sum(dot * slope), None)


def _first_frame_and_clock(problem: Problem) -> dict[str, Array]:
    """Return the frame and the clock that `spectrum` would begin with.

    They are arrays, like those of later iterations, so that one program serves the whole fit.
    """
    frame = (
        generic_frame(problem.layout.size, problem.k).T if problem.frame is None else problem.frame
    )
    return {
        "frame": jnp.asarray(frame, problem.layout.dtype),
        "start": jnp.asarray(problem.start, int),
    }


@with_shared_arguments
def fit(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    loss: Callable[[Float[Array, " k"]], Float[Array, ""]],
    optimizer: Any,
    iterations: int,
    wrt: str | Sequence[str] | None = None,
    method: str = "autodiff",
    resume: bool = False,
    progress: bool | None = None,
    **settings: Any,
) -> Fit:
    """Minimise `loss(exponents)` over `params`, or over the fields of `f` if there are none.

    Args:
        x0: A state, or a function of the parameters that gives one, such as a fixed point.
        params: The parameters to start from: any pytree.
        loss: A function from the array of exponents to one number.
        optimizer: Any Optax optimiser.
        iterations: How many steps of the optimiser to take.
        wrt: Names of the parameters to fit; all by default.
        method: "autodiff" through `spectrum`, or "sensitivity", which is right in chaos too.
        resume: Let each iteration go on where the last one's orbit ended, with its frame, its time
            and fresh noise.
        **settings: For `spectrum` or `sensitivity`: `steps`, `transient`, `k`, `truncate`, ...

    Returns:
        A `Fit`, with the fitted `.f` and `.params`, and the `.losses` and `.exponents` of each
        iteration. `.ok` is true only if the loss fell by more than its error, or ended at its
        least. Otherwise `.message` says what went wrong.

    Example:
        >>> import optax
        >>> found = jl.fit(lambda x, a: a * x, 1.0, 0.5, loss=lambda mu: (mu[0] + 1) ** 2,
        ...                optimizer=optax.sgd(0.05), iterations=30, steps=100)
        >>> print(f"{found.params:.4f}")  # 1 / e
        0.3679
    """
    import optax

    if method not in ("autodiff", "sensitivity"):
        raise unknown("method", method, ("autodiff", "sensitivity"))
    if not hasattr(optimizer, "update"):
        raise TypeError(f"`optimizer` must be one such as optax.adam(0.01), not {optimizer!r}.")
    if resume and (callable(x0) or method == "sensitivity"):
        raise ValueError('`resume` needs method="autodiff" and an `x0` that is a state.')
    iterations = count("iterations", iterations, 1)
    optimizer = optax.with_extra_args_support(optimizer)
    of_ensemble = {name: settings.pop(name) for name in _ENSEMBLE_SETTINGS if name in settings}
    if of_ensemble and method == "autodiff":
        raise ValueError(f'`{next(iter(of_ensemble))}` needs method="sensitivity".')
    original = own_parameters(f) if params is None else params
    layout, vector = read_state(x0(original) if callable(x0) else default_x0(f, x0))
    original = as_arrays(original, layout.dtype)
    moving, fixed = split(original, select(original, wrt))

    def system(moving: PyTree) -> tuple[Any, Any]:
        whole = restore(eqx.combine(moving, fixed))
        return (with_own_parameters(f, whole), None) if params is None else (f, whole)

    def analyse(analysis: Any, moving: PyTree, where: dict[str, Any], **more: Any) -> Any:
        """Run `analysis` from `where`, which holds a state and may hold a frame and a clock."""
        own = {"x0": x0(restore(eqx.combine(moving, fixed)))} if callable(x0) else {}
        current_f, current_params = system(moving)
        return analysis(current_f, params=current_params, **(settings | where | own | more))

    def by_autodiff(moving: PyTree, where: dict[str, Any]) -> tuple[Array, Any]:
        result = analyse(spectrum, moving, where)
        return loss(result.exponents), (result, result.error)

    def by_sensitivity(moving: PyTree, where: dict[str, Any]) -> tuple[Array, Any]:
        """With the slope of `sensitivity` as its derivative, for a line search too."""
        result = analyse(
            sensitivity, *jax.lax.stop_gradient((moving, where)), wrt=wrt, **of_ensemble
        )
        value, pull = jax.value_and_grad(loss)(result.exponents)
        pairs = zip(jax.tree.leaves(result.gradient), jax.tree.leaves(moving), strict=True)
        with default_promotion():
            for rows, leaf in pairs:
                slope = jnp.sum(choose(pull != 0, jnp.moveaxis(rows, 0, -1) * pull, 0), axis=-1)
                value += _with_slope(leaf, slope)
        return value, (result, result.exponents_error)

    objective = by_autodiff if method == "autodiff" else by_sensitivity

    @jax.jit
    def iterate(moving: PyTree, memory: PyTree, where: dict[str, Any]) -> tuple[PyTree, ...]:
        with_gradient = jax.value_and_grad(objective, has_aux=True)
        (value, (result, error)), gradient = with_gradient(moving, where)
        updates, memory = optimizer.update(
            gradient, memory, moving, value=value, grad=gradient,
            value_fn=lambda trial: objective(trial, where)[0],
        )  # fmt: skip
        onward = where
        if resume:
            onward = {"x0": result.state, "frame": result.frame, "start": result.stop}
        with default_promotion():
            seen = examined(loss, result.status, result.exponents, error, optax.tree.norm(gradient))
        return optax.apply_updates(moving, updates), memory, onward, seen

    first = moving = kept = jax.tree.map(jnp.asarray, moving)
    memory, where = optimizer.init(moving), {"x0": layout.unflatten(jnp.asarray(vector))}
    if resume:
        where |= _first_frame_and_clock(
            analyse(functools.partial(call_of, spectrum), moving, where).problem
        )
    history: list[Iteration] = []
    with progress_bar(iterations, "iteration", progress) as bar:
        for _ in range(iterations):
            following, memory, where, seen = iterate(moving, memory, where)
            if message := reason_to_stop(seen := to_numpy(seen)):
                break
            kept, moving = moving, following
            history.append(seen)
            bar.set_postfix(loss=f"{seen.loss:.3g}", refresh=False)
            bar.update()
    if not message and iterations > 1:
        follows_chaos = method == "autodiff" and settings.get("truncate") is None
        message = shortfall(history[0], seen, not eqx.tree_equal(moving, first), follows_chaos)
    losses = np.array([float(one.loss) for one in history])
    return Fit(*system(kept), losses, np.array([one.exponents for one in history]), message)

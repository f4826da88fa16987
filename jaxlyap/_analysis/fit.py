"""Fitting parameters to a loss on the spectrum, with Optax."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._backend.modes import default_promotion
from .._base.checks import count, unknown
from .._base.help import with_shared_arguments
from .._base.leaves import as_arrays, restore
from .._base.progress import progress_bar
from .._base.xp import choose
from .._dynamics.parameters import equations_of, select, split, with_equations
from .._dynamics.problem import default_x0
from .._dynamics.state import read_state
from .._dynamics.stepper import Stepper
from .sensitivity import sensitivity
from .spectrum import spectrum

_EXPLODED = 1e10
_STUCK = (
    "The optimizer never moved. A line search fails on a loss as noisy as this one: raise `steps`, "
    "or use one without, such as optax.adam."
)
_ENSEMBLE_SETTINGS = ("key", "radius", "ensemble")


@dataclasses.dataclass(frozen=True)
class Fit:
    """The outcome of `fit`. The last entries of the history belong to `f` and `params`."""

    f: Any
    params: Any
    losses: Float[np.ndarray, " iteration"]
    exponents: Float[np.ndarray, "iteration k"]
    message: str
    """Why it stopped early; empty if it did not."""

    @property
    def ok(self) -> bool:
        return not self.message

    def __repr__(self) -> str:
        path = f", loss {self.losses[0]:.3g} to {self.losses[-1]:.3g}" if len(self.losses) else ""
        return f"Fit({len(self.losses)} iterations{path}) {self.message}".strip()


def _trouble(status: Any, value: float, gradient_norm: float) -> str:
    if status._failed:
        return f"Stopped at parameters whose orbit failed; the last good ones are kept. {status}"
    if not np.isfinite(value):
        return "Stopped at a loss that is not finite; look for an exponent of -inf."
    if not gradient_norm < _EXPLODED:
        return (
            "Stopped because the gradient exploded, as it does on a chaotic orbit. Use "
            'method="sensitivity" for a few parameters, or truncate= for many.'
        )
    return ""


@jax.custom_jvp
def _with_slope(parameter: Array, slope: Array) -> Array:
    """Zero, with `slope` as its derivative."""
    return jnp.zeros((), parameter.dtype)


_with_slope.defjvps(lambda dot, _, parameter, slope: jnp.sum(dot * slope), None)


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
        resume: Start each iteration where the last one's orbit ended, so that it sees new steps.
        **settings: For `spectrum` or `sensitivity`: `steps`, `transient`, `k`, `truncate`, ...

    Returns:
        A `Fit`, with the fitted `.f` and `.params`, and the `.losses` and `.exponents` of each
        iteration. If it stopped early, `.ok` is false and `.message` says why.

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
    is_flow = params is None and isinstance(f, Stepper)
    original = equations_of(f) if is_flow else f if params is None else params  # type: ignore[arg-type]
    layout, vector = read_state(x0(original) if callable(x0) else default_x0(f, x0))
    original = as_arrays(original, layout.dtype)
    moving, fixed = split(original, select(original, wrt))

    def system(moving: PyTree) -> tuple[Any, Any]:
        whole = restore(eqx.combine(moving, fixed))
        if params is not None:
            return f, whole
        return (with_equations(f, whole) if is_flow else whole), None  # type: ignore[arg-type]

    def analyse(analysis: Any, moving: PyTree, state: PyTree, **more: Any) -> Any:
        state = x0(restore(eqx.combine(moving, fixed))) if callable(x0) else state
        current_f, current_params = system(moving)
        return analysis(current_f, state, current_params, **settings, **more)

    def by_autodiff(moving: PyTree, state: PyTree) -> tuple[Array, Any]:
        result = analyse(spectrum, moving, state)
        return loss(result.exponents), result

    def by_sensitivity(moving: PyTree, state: PyTree) -> tuple[Array, Any]:
        """With the slope of `sensitivity` as its derivative, for a line search too."""
        result = analyse(
            sensitivity, *jax.lax.stop_gradient((moving, state)), wrt=wrt, **of_ensemble
        )
        value, pull = jax.value_and_grad(loss)(result.exponents)
        pairs = zip(jax.tree.leaves(result.gradient), jax.tree.leaves(moving), strict=True)
        with default_promotion():
            for rows, leaf in pairs:
                slope = jnp.sum(choose(pull != 0, jnp.moveaxis(rows, 0, -1) * pull, 0), axis=-1)
                value += _with_slope(leaf, slope)
        return value, result

    objective = by_autodiff if method == "autodiff" else by_sensitivity

    @jax.jit
    def iterate(moving: PyTree, memory: PyTree, state: PyTree) -> tuple[PyTree, ...]:
        (value, result), gradient = jax.value_and_grad(objective, has_aux=True)(moving, state)
        state = result.state if resume else state
        updates, memory = optimizer.update(
            gradient, memory, moving, value=value, grad=gradient,
            value_fn=lambda trial: objective(trial, state)[0],
        )  # fmt: skip
        seen = (result.status, value, optax.tree.norm(gradient), result.exponents)
        return optax.apply_updates(moving, updates), memory, state, seen

    first = moving = kept = jax.tree.map(jnp.asarray, moving)
    memory, state = optimizer.init(moving), layout.unflatten(jnp.asarray(vector))
    losses, exponents, message = [], [], ""
    with progress_bar(iterations, "iteration", progress) as bar:
        for _ in range(iterations):
            following, memory, state, seen = iterate(moving, memory, state)
            status, value, norm, found = seen
            if message := _trouble(status, float(value), float(norm)):
                break
            kept, moving = moving, following
            losses.append(float(value))
            exponents.append(np.asarray(found))
            bar.set_postfix(loss=f"{value:.3g}", refresh=False)
            bar.update()
    if not message and iterations > 1 and float(norm) > 0 and eqx.tree_equal(moving, first):
        message = _STUCK
    return Fit(*system(kept), np.array(losses), np.array(exponents), message)

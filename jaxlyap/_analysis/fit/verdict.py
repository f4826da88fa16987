"""Whether a fit must stop, and whether it got anywhere."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._base import xp
from ..._base.labels import Status

_EXPLODED = 1e10
"""A gradient with a larger norm than this has exploded, as it does in chaos."""
_SIGNIFICANT = 2
"""The loss must fall by this many times its own standard error."""
_IN_CHAOS = 'Use method="sensitivity" for a few parameters, or truncate= for many.'


class Iteration(NamedTuple):
    """What one iteration found at its parameters."""

    status: Status
    exponents: Float[Array, " k"]
    loss: Float[Array, ""]
    loss_error: Float[Array, ""]
    """One standard error, from those of the exponents."""
    is_at_best: Bool[Array, ""]
    """Whether the exponents are, to within their errors, where the loss is least."""
    is_chaotic: Bool[Array, ""]
    """Whether a tangent vector grew, since derivatives then grow too."""
    gradient_norm: Float[Array, ""]


def examined(
    loss: Callable[[Array], Array], status: Status, exponents: Array, error: Array, norm: Array
) -> Iteration:
    value, pull = jax.value_and_grad(loss)(exponents)
    pull, error = xp.finite(pull), xp.finite(error)
    reach = _SIGNIFICANT * error + 100 * np.finfo(error.dtype).eps * abs(xp.finite(exponents))
    return Iteration(
        status,
        exponents,
        value,
        jnp.sum(abs(pull) * error),
        loss(exponents - jnp.sign(pull) * reach) >= value,
        jnp.max(exponents) > 0,
        norm,
    )


def reason_to_stop(seen: Iteration) -> str:
    """Return the reason to stop the fit after this iteration, or "" if there is none."""
    if seen.status._failed:
        return (
            f"Stopped at parameters whose orbit failed; the last good ones are kept. {seen.status}"
        )
    if not np.isfinite(seen.loss):
        return "Stopped at a loss that is not finite; look for an exponent of -inf."
    if not seen.gradient_norm < _EXPLODED:
        return f"Stopped because the gradient exploded, as it does on a chaotic orbit. {_IN_CHAOS}"
    return ""


def shortfall(first: Iteration, last: Iteration, has_moved: bool, follows_chaos: bool) -> str:
    """Say why a fit that ran to its end got nowhere, or return "" if it did get somewhere.

    `follows_chaos` says that its gradients are those of plain autodiff, which fail in chaos.
    """
    noise = np.hypot(first.loss_error, last.loss_error)
    if last.is_at_best or first.loss - last.loss > _SIGNIFICANT * noise:
        return ""
    if not has_moved and last.gradient_norm == 0:
        return (
            "The gradient is exactly zero, so the parameters never moved. Autodiff does not see "
            'states cross a kink, such as that of a ReLU: use method="sensitivity", or round the '
            "kink off. Or else the exponents do not depend on the parameters in `wrt`."
        )
    if not has_moved:
        return (
            "The optimizer never moved. A line search fails on a loss as noisy as this one: raise "
            "`steps`, or use one without, such as optax.adam."
        )
    remedy = "Try another learning rate, or more `iterations` or `steps`."
    if follows_chaos and (first.is_chaotic or last.is_chaotic):
        remedy = f"The orbit is chaotic, so the gradients of autodiff are noise. {_IN_CHAOS}"
    return (
        f"The loss did not fall by more than its error of {noise:.2g}: it went from "
        f"{first.loss:.3g} to {last.loss:.3g}. {remedy}"
    )

"""The Kaplan-Yorke dimension and the sum of the positive exponents."""

from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._backend.modes import default_promotion
from .._base import xp
from .._base.checks import count
from .._base.help import with_shared_arguments
from .._base.labels import Status, unless_failed
from .._dynamics.problem import Problem
from .._engine.compiled import answer, call_of
from .._tracing.staged import numpy_or_jit
from .result import Result
from .spectrum import spectrum


class KaplanYorke(Result):
    """This is an attractor's dimension and entropy, as its exponents give them.

    The errors add those of the exponents in full, so they hold however these are correlated.
    """

    dimension: Float[Array, "*batch"]
    """This is the Kaplan-Yorke dimension."""
    error: Float[Array, "*batch"]
    """The error of the dimension is infinite where that is only a lower bound."""
    entropy: Float[Array, "*batch"]
    """This is the sum of the positive exponents, which bounds the Kolmogorov-Sinai entropy
    above."""
    entropy_error: Float[Array, "*batch"]
    """This is the error of that sum."""

    _shown: ClassVar = {"dimension": "error", "entropy": "entropy_error"}


_FAR_SMALLER, _TINY = 0.01, 1e-3
"""If the length of the run is unknown, an exponent may be a zero if its error is under this share
of the largest exponent's size, or under this rate."""


class _Dimension(NamedTuple):
    value: Float[Array, "*batch"]
    whole: Int[Array, "*batch"]
    """How many exponents count in full."""
    spread: Float[Array, "*batch"]
    """The error, as far as the formula is linear."""


def _dimension(mu: Array, error: Array, is_zero: Array) -> _Dimension:
    """Apply the formula of Kaplan and Yorke, counting in full any exponent that `is_zero`.

    The formula jumps at a zero exponent, so -1e-17 would otherwise cost a circle its dimension.
    """
    sums, k = xp.cumsum(mu, -1), mu.shape[-1]
    counted = (sums >= 0) | (is_zero & (sums >= -3 * xp.cumsum(error, -1)))
    counted = xp.cumsum(~counted, -1) == 0
    whole = counted.sum(-1)
    total, total_error = (xp.sum(xp.where(counted, part, 0), -1) for part in (mu, error))
    index = xp.minimum(whole, k - 1)[..., None]
    rate, rate_error = (xp.take_along_axis(part, index, -1)[..., 0] for part in (-mu, error))
    rate = xp.where(whole < k, rate, np.inf)
    fraction = xp.maximum(total, 0) / rate
    spread = (total_error + xp.where(fraction > 0, fraction * rate_error, 0)) / rate
    return _Dimension(whole.astype(mu.dtype) + fraction, whole, spread)


def _zeros(mu: Array, error: Array, resolution: Array | None) -> Bool[Array, "*batch k"]:
    """Mark the exponents that count as exact zeros: both within three errors of 0, and small."""
    if resolution is None:
        largest = xp.max(abs(xp.finite(mu)), axis=-1, keepdims=True)
        is_small = error < xp.maximum(_FAR_SMALLER * largest, _TINY)
    else:
        is_small = abs(mu) < resolution[..., None]
    return (abs(mu) <= 3 * error) & is_small & xp.isfinite(mu)


@numpy_or_jit
def _kaplan_yorke(
    mu: Array, error: Array, resolution: Array | None, status: Status, *, is_whole: bool
) -> KaplanYorke:
    order, k = xp.argsort(-mu, axis=-1), mu.shape[-1]
    mu, error = (xp.take_along_axis(part, order, -1) for part in (mu, error))
    is_zero = _zeros(mu, error, resolution)
    dimension, whole, spread = _dimension(mu, error, is_zero)
    # Where the formula bends or jumps within three errors, its slope understates the error.
    reach = xp.where(is_zero | ~xp.isfinite(mu), 0, 3 * error)
    for moved in xp.stop_gradient((mu - reach, mu + reach)):
        change = _dimension(moved, error, is_zero).value - xp.stop_gradient(dimension)
        spread = xp.maximum(spread, abs(change) / 3)
    incomplete = (whole == k) & (not is_whole)
    entropy = xp.sum(xp.maximum(mu, 0), -1)
    entropy_error = xp.sum(xp.where((mu > -2 * error) & xp.isfinite(mu), error, 0), -1)
    lacks_positive = incomplete & (mu[..., -1] > 3 * error[..., -1])
    status = status._or(nan=xp.isnan(mu).any(-1), incomplete=incomplete)
    fields = (
        dimension,
        xp.where(incomplete, np.inf, spread),
        entropy,
        xp.where(lacks_positive, np.inf, entropy_error),
    )
    return KaplanYorke(*unless_failed(status, fields), status=status)  # type: ignore[misc]


@with_shared_arguments
def kaplan_yorke(
    f: Any, x0: PyTree = None, params: PyTree = None, *, size: int | None = None, **settings: Any
) -> KaplanYorke:
    """An attractor's dimension, estimated from its exponents.

    It is j + (μ1 + ... + μj) / |μ(j+1)|, for the last j at which that sum is not negative.

    Args:
        f: A result or a sweep with `exponents` and `error`; or an array of exponents along the last
            axis; or a map, whose `spectrum` is then computed.
        x0: For a map: its initial state.
        params: For a map: its parameters.
        size: How many exponents the system has in all. A `Spectrum` knows that itself.
        **settings: For a map's `spectrum`: `steps`, `transient`, `k`, ...

    Returns:
        A `KaplanYorke`: the `.dimension` and its `.error`; and `.entropy`, the sum of the positive
        exponents, with `.entropy_error`. If the sum never turns negative and there may be more
        exponents, `.status` is `incomplete` and the dimension is a lower bound.

    Example:
        >>> print(jl.kaplan_yorke([1.0, 0.0, -4.0]).dimension)
        2.25
    """
    if callable(f):
        progress = settings.pop("progress", None)
        run, problem, own, _ = call_of(spectrum, f, x0, params, **settings)
        return answer(
            _of_a_map, problem, run, own, size, progress=progress, averages_stretches=True
        )
    if settings or x0 is not None or params is not None:
        raise TypeError("`f` already holds exponents, so the other arguments would have no effect.")
    with np.errstate(all="ignore"), default_promotion():
        return jax.device_put(_of_exponents(f, size))


def _of_a_map(problem: Problem, run: Any, settings: Any, size: int | None) -> KaplanYorke:
    return _of_exponents(run(problem, *settings), size)


def _of_exponents(f: Any, size: int | None) -> KaplanYorke:
    mu = xp.asarray(_values(getattr(f, "exponents", f))) * 1.0
    if not mu.ndim or not mu.shape[-1]:
        raise ValueError(f"`f` must hold exponents along its last axis, not shape {mu.shape}.")
    error = xp.asarray(_values(getattr(f, "error", 4 * np.finfo(mu.dtype).eps * abs(mu))))
    status = getattr(f, "status", xp.zeros((), np.int8))
    code = _values(status.code) if isinstance(status, Status) else xp.asarray(_values(status))
    code = code.reshape(code.shape + (1,) * (mu.ndim - 1 - code.ndim))  # For a list of weights.
    size = getattr(f, "_size", None) if size is None else count("size", size, mu.shape[-1])
    resolution = xp.to_numpy(getattr(f, "_resolution", None))
    return _kaplan_yorke(mu, error, resolution, Status(code), is_whole=size == mu.shape[-1])


def _values(array: Any) -> Any:
    return xp.to_numpy(getattr(array, "values", array))  # Unwraps xarray.

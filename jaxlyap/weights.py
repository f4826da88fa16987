"""Weight functions g(tau) on [0, 1].

Step t of T gets the weight g(t / T), divided by the sum of them all. A weight is a pytree, so
`jax.vmap` and `jax.grad` reach its parameters. The first five are those of Sander and Meiss.

The names "uniform", "wba", "skew", "left", "megno" and "shear" stand for `Uniform`, `Bump`, `Skew`,
`Left`, `Megno` and `Shear`, with their defaults.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._backend.linalg import dot
from ._base import checks, xp

__all__ = ["Bump", "Custom", "Left", "Megno", "Shear", "Skew", "Uniform", "Weight", "get", "names"]


class Weight(eqx.Module):
    """Base class: subclass it and define `__call__`. The scale of g does not matter."""

    @abc.abstractmethod
    def __call__(self, tau: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """g(tau), elementwise."""

    @property
    def _order(self) -> int:
        """How many powers of 1/t the accumulator cancels by multiplying with a polynomial."""
        return 0

    def _envelope(self, t: Float[Array, " t"], steps: Float[Array, ""]) -> Float[Array, " t"]:
        """The weights of steps `t` out of `steps`, before that polynomial."""
        return self(t / steps)

    def _fewest_steps(self) -> int:
        return 2  # Most weights vanish on the first step.


def _real(tau: ArrayLike) -> Array:
    return xp.asarray(tau) * 1.0


def _flat_ended(tau: Array, base: Array, peak: float, width: ArrayLike = 1.0) -> Array:
    """exp(-1 / (width base)), scaled to a maximum of 1 so that float32 keeps its range."""
    # Masking the argument as well as the result keeps the gradient finite at the ends.
    inside = (tau > 0) & (tau < 1) & (base * width > 1e-10)
    return xp.where(inside, xp.exp((1 / peak - 1 / xp.where(inside, base, peak)) / width), 0)


class Uniform(Weight):
    """g = 1, the classical average. It has the smallest error on a chaotic orbit."""

    def __call__(self, tau: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        return xp.ones_like(_real(tau))

    def _fewest_steps(self) -> int:
        return 1


class Bump(Weight):
    """g ∝ exp(-1 / (width tau (1 - tau))). Width 1 is `"wba"`; a larger one is flatter."""

    width: Float[ArrayLike, ""] = 1.0

    def __check_init__(self) -> None:
        checks.positive("width", self.width)

    def __call__(self, tau: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        tau = _real(tau)
        return _flat_ended(tau, tau * (1 - tau), 0.25, self.width)


class Skew(Weight):
    """g ∝ exp(-1 / (tau² (1 - tau²))), a smooth bump that forgets the start sooner."""

    def __call__(self, tau: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        tau = _real(tau)
        return _flat_ended(tau, tau**2 * (1 - tau**2), 0.25)


class Left(Weight):
    """g ∝ exp(-1 / (tau (1 - tau / 2))): smooth at the start, cut off at the end."""

    def __call__(self, tau: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        tau = _real(tau)
        return _flat_ended(tau, tau * (1 - tau / 2), 0.5)


def _power(base: Array, exponent: ArrayLike) -> Array:
    """base ** exponent, with the term at base 0 left out where it would be infinite."""
    if isinstance(exponent, int) and exponent >= 0:
        return base**exponent
    return xp.where(base > 0, xp.where(base > 0, base, 1) ** exponent, exponent == 0)


class Megno(Weight):
    """MEGNO's double sum as one weight: g = tau^m times the integral of s^n from tau to 1.

    Averages use the sum of j^n over j = t .. T - 1 itself, of which the integral is the limit.
    The default is `"megno"`, g = tau² (1 - tau).
    """

    m: Float[ArrayLike, ""] = 2
    n: Float[ArrayLike, ""] = 0

    def __check_init__(self) -> None:
        if not checks.is_traced(self) and np.any((self.m < 0) | (self.m + self.n <= -1)):  # type: ignore[operator]
            raise ValueError(
                f"MEGNO needs `m` >= 0 and m + n > -1, not (m, n) = ({self.m}, {self.n}). The "
                "usual choices are (1, -1) and (2, 0)."
            )

    def __call__(self, tau: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        tau = _real(tau)
        return _power(tau, self.m) * self._integral(tau)

    def _integral(self, tau: Array) -> Array:
        rise = self.n + 1
        if isinstance(rise, int) and rise > 0:
            return (1 - tau**rise) / rise
        log = xp.log(xp.where(tau > 0, tau, 1))
        safe = xp.where(rise == 0, 1, rise)
        inner = xp.where(rise == 0, -log, -xp.expm1(safe * log) / safe)
        return xp.where(tau > 0, inner, xp.where(rise > 0, 1 / safe, 0))  # type: ignore[operator]

    def _envelope(self, t: Float[Array, " t"], steps: Float[Array, ""]) -> Float[Array, " t"]:
        if isinstance(self.n, int) and self.n == 0:
            return self(t / steps)
        tail = self._tail(xp.append(t, steps), steps)
        return _power(t / steps, self.m) * (tail[:-1] - tail[-1])

    def _tail(self, t: Array, steps: Array) -> Array:
        """The sum of (j / T)^n / T over j >= t, up to a constant.

        Euler-Maclaurin is exact to rounding from j = 32 on; earlier terms are added one by one.
        """
        n, first = self.n, 32
        far = xp.maximum(t, first)
        series, falling = 0.5, n / far
        for i, bernoulli in enumerate((1 / 12, -1 / 720, 1 / 30240, -1 / 1209600, 1 / 47900160)):
            series = series - bernoulli * falling  # type: ignore[assignment]
            falling = falling * (n - 2 * i - 1) * (n - 2 * i - 2) / far**2
        early = _power(np.arange(first, dtype=t.dtype) / steps, n)
        early = xp.pad(xp.cumsum(early[::-1])[::-1], (0, 1))
        early = xp.take(early, xp.clip(t, 0, first).astype(int))
        return self._integral(far / steps) + (series * _power(far / steps, n) + early) / steps


class _MegnoOfFlow(Megno):
    """The integral that defines MEGNO in continuous time, in place of the sum."""

    def _envelope(self, t: Float[Array, " t"], steps: Float[Array, ""]) -> Float[Array, " t"]:
        return self(t / steps)


class Shear(Weight):
    """The bump times a polynomial that cancels 1/t, ..., 1/t^order: for tori with shear.

    The polynomial is fitted to the run, with t counted from where the frame started. Calling the
    weight gives its shape for a long run with no transient. It takes both signs, so it amplifies
    the noise of a chaotic orbit.
    """

    order: int = eqx.field(static=True)
    width: Float[ArrayLike, ""]

    def __init__(self, order: int = 3, width: Float[ArrayLike, ""] = 1.0):
        self.order = checks.count("order", order, 1)
        if self.order > 6:
            raise ValueError(f"`order` must be at most 6, not {order}: rounding wins beyond that.")
        checks.positive("width", width)
        self.width = width

    def __call__(self, tau: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        tau, bump = jnp.asarray(tau) * 1.0, Bump(self.width)
        grid, powers = jnp.linspace(0, 1, 257)[1:-1], jnp.arange(self.order + 1)
        basis = bump(grid)[:, None] * (grid[:, None] - 0.5) ** powers
        moments = dot(grid ** -powers[:, None], basis) / 256
        coefficients = xp.solve(moments, 1.0 * (powers == 0))
        return bump(tau) * xp.polyval(coefficients[::-1], tau - 0.5)

    @property
    def _order(self) -> int:
        return self.order

    def _envelope(self, t: Float[Array, " t"], steps: Float[Array, ""]) -> Float[Array, " t"]:
        return Bump(self.width)(t / steps)

    def _fewest_steps(self) -> int:
        return 2 * self.order + 4


class Custom(Weight):
    """Any function g(tau) of one number. Analyses wrap a plain function in this for you."""

    g: Callable[[Array], ArrayLike]

    def __call__(self, tau: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        tau = _real(tau)
        with checks.tracing("weight"):
            values = jax.vmap(lambda one: jnp.asarray(self.g(one), tau.dtype))(tau.ravel())
        if values.ndim != 1:
            raise ValueError(
                f"`weight` must return one number for one tau, not shape {values.shape[1:]}. For "
                "several weights, pass a list."
            )
        return values.reshape(tau.shape)

    def _fewest_steps(self) -> int:
        return 1


_BY_NAME: dict[str, Callable[[], Weight]] = {
    "uniform": Uniform,
    "wba": lambda: Bump(width=1),  # An int is not traced, so the window is known in advance.
    "skew": Skew,
    "left": Left,
    "megno": Megno,
    "shear": lambda: Shear(width=1),
}
names = tuple(_BY_NAME)
"""The weights that can be asked for by name."""


def get(weight: str | Weight | Callable[[Array], ArrayLike]) -> Weight:
    """The `Weight` for a name or a function.

    Args:
        weight: One of `jaxlyap.weights.names`, a `Weight`, or a function g(tau).

    Returns:
        A `Weight`, which can be called with times tau between 0 and 1.

    Example:
        >>> g = jl.weights.get("wba")
        >>> print(f"{g(0.25) / g(0.5):.4f}")  # exp(4 - 16/3)
        0.2636
    """
    if isinstance(weight, str):
        if weight not in _BY_NAME:
            raise checks.unknown("weight", weight, names)
        return _named(weight)
    if isinstance(weight, type) or not callable(weight):
        raise TypeError(
            f"`weight` must be a name ({', '.join(names)}), an instance from jaxlyap.weights or a "
            f"function g(tau), not {weight!r}."
        )
    return weight if isinstance(weight, Weight) else Custom(weight)


@functools.cache
def _named(name: str) -> Weight:
    return _BY_NAME[name]()


def _name(weight: Any) -> str:
    """A short label for tables and legends."""
    if isinstance(weight, str):
        return weight
    weight = weight.g if isinstance(weight, Custom) else weight
    return getattr(weight, "__name__", type(weight).__name__.lower()).strip("<>")

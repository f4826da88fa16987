"""A window is one weight over one horizon. It gives the *rows* that a series is summed against.

The rows are the weight's envelope times orthonormal polynomials. The first rows make the average,
and the others are the contrasts that measure its noise. The same rows are also summed against a few
known series, the *probes*: 1, then powers of 1/t. The error bars read both kinds of sum.
"""

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from .._base import xp


def reciprocal_powers(
    t: Float[Array, " t"], steps: ArrayLike, age: ArrayLike, count: int
) -> list[Float[Array, " t"]]:
    """Return the first powers of 1 / (age + t), shifted and scaled to differ over the window.

    Here `t` is the time since the window opened, so the middle of the first step is 0.5.
    """
    t = xp.where(t > 0, t, 0.5)
    v = (2 - 4 * t / steps) * (age + steps / 2) / (age + t)
    return [v**power for power in range(count)]


class Window(eqx.Module):
    order: int = eqx.field(static=True)
    """The weight cancels this many powers of 1/t. That is 0 for all but the shear weight."""
    steps: Float[Array, ""]
    age: Float[Array, ""]
    """The frame had taken this many steps when the window opened."""
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    coefficients: Float[Array, "row power"]
    """These give each row's polynomial in powers of (t - centre) / spread. They are all zero for a
    row that a short window has no room for."""
    norm: Float[Array, ""]
    """The first row is the envelope divided by this number."""

    def polynomials(self, t: Float[Array, " t"]) -> Float[Array, "row t"]:
        u = (t - self.centre) / self.spread
        polynomials = self.coefficients[:, -1:]
        for power in range(len(self.coefficients) - 2, -1, -1):
            polynomials = polynomials * u + self.coefficients[:, power, None]
        return polynomials

    def probes(self, t: Float[Array, " t"]) -> list[Float[Array, " t"]]:
        return reciprocal_powers(t, self.steps, self.age, self.order + 2)

    @property
    def midlife(self) -> Float[Array, ""]:
        return self.age + self.steps / 2

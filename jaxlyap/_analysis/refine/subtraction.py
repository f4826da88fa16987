"""This module finds exponents on an invariant circle where a stretch passes through zero.

Near a zero at the angle z, ln R is ln|2 sin π(angle - z)| plus something smooth. That term has the
mean 0 wherever z is, so taking it out changes how fast the average converges, and not its limit.

Each zero is placed by a polynomial through seven steps that lie a close return apart, and may be
simple or double. This is done for the volume of the first j vectors, which is smoother than a
single stretch. Each half of the run does it all by itself, and the error is at least their gap.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._backend.linalg import dot
from ..._base import xp
from ..._base.labels import Status
from ..._dynamics.problem import Problem
from ..._engine import footprint
from ..._engine.basis import envelope
from ..._engine.series import record, stretch_of
from ..._error_bars.solution import solve
from ..._tracing.staged import numpy_or_jit
from .attempt import Attempt
from .returns import BUMP, Rotation, bump_window, closest_returns, rotation_of, smoothed

_MOST_VALUES = 2**22
"""At most this many stretches are kept. More would gain nothing, since rounding blurs their
angles."""
_MOST_ZEROS = 24
"""At most this many zeros are subtracted."""
_CHAIN = np.arange(-3, 4)
"""Steps that are a close return apart form a *chain* of equally spaced angles."""
_POLYNOMIAL = np.linalg.inv(np.vander(_CHAIN))
_FIFTH_DIFFERENCE = np.array([-1, 4, -5, 0, 5, -4, 1])
"""These coefficients give zero on any polynomial of up to the fourth degree along a chain."""
_ROUGHEST = 1e-4
"""A dip is a zero only if its polynomial's top coefficient is under this share of its slope."""
_FEWEST_ANGLES = 500
"""An orbit that is near a resonance has filled the circle if it visits more angles than this."""


class _Zeros(NamedTuple):
    angle: Float[Array, " zero"]
    circle: Int[Array, " zero"]
    order: Int[Array, " zero"]
    """1 for a simple zero, 2 for a double one, and 0 in a slot that is not needed."""
    excess: Float[Array, " zero"]
    """Of the true order over that. It is 0, but a parameter may move it."""
    doubt: Float[Array, " zero"]
    """How far the mean would move if a double zero were a near miss."""


def _centred(angle: Array) -> Array:
    return angle - xp.round(angle)


def _dips(logs: Array, steps: Array, rotation: Rotation, link: Array) -> tuple[Array, Array]:
    """A step beside each of the sharpest dips along the chains, and whether it is one."""
    t = steps * 3 // 8 + xp.arange(len(logs) // 4)
    angles, spacing = rotation.angle(t), abs(_centred(rotation.angle(link)))
    sharpness = xp.finite(
        xp.take(logs, t - link) + xp.take(logs, t + link) - 2 * xp.take(logs, t)
    ) * (t < steps * 5 // 8)

    def next_dip(sharpness: Array, _: Array) -> tuple[Array, tuple[Array, Array]]:
        i = xp.argmax(sharpness)
        is_same = (abs(_centred(angles - angles[i])) < 2 * spacing) & (
            (t - t[i]) % rotation.circles == 0
        )
        # The step nearest to a zero has a sharpness of at least ln 3.
        return xp.where(is_same, 0, sharpness), (t[i], sharpness[i] > 1)

    return xp.scan(next_dip, sharpness, np.arange(_MOST_ZEROS))[1]


def _zero(chain: Float[Array, " link"], is_dip: Array) -> tuple[Array, Array, Array]:
    """From ln R around a dip: the zero's place in links, its order, and the fit's roughness."""
    orders, crossings = np.array([1, 1, 2, 2]), np.array([-0.5, 0.5, -0.5, 0.5])
    # R has lost its sign. The right order and crossing are those that make it smooth again.
    signed = xp.exp((chain - chain[0]) / orders[:, None]) * np.sign(_CHAIN - crossings[:, None])
    fits = dot(signed, _POLYNOMIAL.T)
    best = xp.argmin(abs(fits[:, 0]))
    roughness = xp.stop_gradient(abs(fits[best, 0] / fits[best, -2]))
    is_zero = is_dip & (roughness < _ROUGHEST)
    fit, place = xp.where(is_zero, fits[best], np.eye(len(_CHAIN))[-2]), xp.zeros(())
    for _ in range(4):
        place = place - xp.polyval(fit, place) / xp.polyval(xp.polyder(fit), place)
    return place, xp.take(orders, best) * is_zero, xp.where(is_zero, roughness, 0)


def _excess(chain: Float[Array, " link"], place: Array) -> tuple[Array, Array]:
    """A zero's order less its present value, and the chain without the change that this makes.

    Times the distance to the zero, any other change is smooth, and has no fifth difference.
    """
    distance = _CHAIN - xp.stop_gradient(place)
    logs, change = xp.finite(xp.log(abs(distance))), chain - xp.stop_gradient(chain)
    excess = dot(_FIFTH_DIFFERENCE * distance, change) / dot(_FIFTH_DIFFERENCE * distance, logs)
    return excess, chain - excess * logs


def _zeros(logs: Array, steps: Array, rotation: Rotation, link: Array) -> _Zeros:
    t, is_dip = _dips(*xp.stop_gradient((logs, steps, rotation, link)))
    chains = xp.take(logs, t[:, None] + link * _CHAIN)
    excess, chains = xp.vmap(_excess)(chains, xp.vmap(_zero)(chains, is_dip)[0])
    place, order, roughness = xp.vmap(_zero)(chains, is_dip)
    spacing = _centred(rotation.angle(link))
    doubt = (order == 2) * 4 * np.pi * abs(xp.stop_gradient(spacing)) * xp.sqrt(roughness)
    return _Zeros(rotation.angle(t) + place * spacing, t % rotation.circles, order, excess, doubt)


def _singular_part(zeros: _Zeros, rotation: Rotation, t: Int[Array, " t"]) -> Float[Array, " t"]:
    angle, circle = np.pi * rotation.angle(t), t % rotation.circles
    sine, cosine = 2 * xp.sin(angle), 2 * xp.cos(angle)

    def times(product: Array, zero: _Zeros) -> tuple[Array, None]:
        def factor() -> Array:
            simple = sine * xp.cos(np.pi * zero.angle) - cosine * xp.sin(np.pi * zero.angle)
            power = 1 + zero.excess * xp.stop_gradient(xp.finite(xp.log(abs(simple))))
            simple = xp.where(zero.order == 2, simple**2, simple) * power
            return product * xp.where((zero.order > 0) & (circle == zero.circle), simple, 1)

        return xp.if_any_orbit(zero.order > 0, factor, product), None

    return xp.log(abs(xp.scan(xp.checkpoint(times), xp.ones_like(sine), zeros)[0]))


def _mean(logs: Float[Array, " t"], steps: Array) -> tuple[Array, Array, Bool[Array, ""]]:
    """Of the first `steps` of one series: its mean, the error, and whether it has zeros."""
    t, length = xp.arange(len(logs)), steps * 1.0
    is_whole, logs = xp.all(xp.isfinite(logs)), xp.finite(logs)
    smooth = smoothed(logs)
    returns = closest_returns(xp.stop_gradient(smooth), steps)
    rotation = rotation_of(smooth, steps, returns)
    zeros = _zeros(logs, steps, rotation, returns.previous)
    window = bump_window(length)
    rows = window.polynomials(t * 1.0) * envelope(BUMP, t * 1.0, length)
    solution = solve(window, [dot(rows, probe) for probe in window.probes(t + 0.5)])
    value, error = solution.average(dot(rows, logs - _singular_part(zeros, rotation, t)))
    # Close to a resonance the angles stay in a few clusters, and no error bar can see between them.
    sweep = abs(rotation.excess) * rotation.denominator * steps / rotation.circles
    is_covered = (sweep > 2) | (rotation.denominator > _FEWEST_ANGLES)
    has_zeros = xp.any(zeros.order > 0)
    error = xp.where(is_whole & (is_covered | ~has_zeros), error + xp.sum(zeros.doubt), np.inf)
    return value, xp.stop_gradient(error), has_zeros


def subtraction(problem: Problem, budget: int, transient: int) -> Attempt:
    """Each half of the run finds its own rotation number and zeros, so each checks the other.

    What is averaged is the growth of the volume of the first j vectors. That is smoother than one
    stretch, which also has the sharp turns of the vectors before it.
    """
    half = min(budget, _MOST_VALUES // problem.k) // 2
    logs, end = record(problem, stretch_of, 2 * half, transient)
    footprint.note_work(30 * logs.nbytes // problem.k)  # `_read` holds thirty such series.
    return _read(logs, end.status)


@numpy_or_jit
def _read(logs: Float[Array, "t k"], status: Status) -> Attempt:
    half = len(logs) // 2
    halves = np.array([1, 0, 0, 0])
    lengths = np.maximum(half // np.array([1, 1, 4, 16]), min(half, 2048))

    @xp.checkpoint
    def of_piece(logs: Array, piece: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        return _mean(xp.take(logs.reshape(2, half), piece[0]), piece[1])

    def of_volume(logs: Array) -> tuple[Array, Array, Array, Array]:
        values, errors, has_zeros = xp.in_turn(functools.partial(of_piece, logs), (halves, lengths))
        error = xp.maximum(xp.max(errors[:2]), abs(values[0] - values[1]))
        # A derivative multiplies an error by the length, and rounding near a zero by its square.
        blur = (abs(values - values[0]) + errors) * lengths + 1e-15 * lengths**2
        return (
            values[0],
            error,
            values[xp.argmin(xp.where(xp.isnan(blur), np.inf, blur))],
            has_zeros[0],
        )

    value, error, for_slope, has_zeros = xp.in_turn(of_volume, xp.cumsum(logs, axis=1).T)
    value, for_slope = (xp.diff(part, prepend=0.0) for part in (value, for_slope))
    return Attempt(value, error + xp.pad(error[:-1], (1, 0)), for_slope, has_zeros, status)

"""Covariant Lyapunov vectors, by the method of Ginelli et al."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._backend.linalg import each_matrix, householder_qr, matmul
from .._base import xp
from .._base.checks import count
from .._base.help import with_shared_arguments
from .._base.labels import unless_failed
from .._dynamics.posing import pose, run_length
from .._dynamics.problem import Problem
from .._dynamics.state import Layout
from .._engine import loop
from .._engine.compiled import answer, one_program
from .._engine.series import Series, record, state_of
from .._error_bars.witness import Lies, witness
from .._tracing.staged import call_compiled, numpy_or_jit, staged
from .result import Result
from .triangles import triangle_of


class CovariantVectors(Result):
    """These are the directions that belong to the exponents, at each point of an orbit."""

    vectors: Float[Array, "step n k"]
    """These are unit columns over the flattened state, in the order of the exponents. Their signs
    are arbitrary."""
    states: PyTree
    """These are the states at which the vectors stand."""
    misalignment: Float[Array, " split"]
    """This estimates, as an angle, how far the first 1, 2, ... vectors are from parting from the
    others. It stays near 1 between equal exponents, where only the span has a meaning."""

    _shown: ClassVar = {"vectors": None, "misalignment": None}

    def angles(self, split: int) -> Float[Array, " step"]:
        """Return the least angle, in radians, between the first `split` vectors and the others."""
        k = self.vectors.shape[-1]
        if not count("split", split, 1) < k:
            raise ValueError(f"`split` must be between 1 and k - 1 = {k - 1}, not {split}.")
        return _angles(self.vectors, int(split))


@staged
def _angles(vectors: Float[Array, "*step n k"], split: int) -> Float[Array, "*step"]:
    def angle(vectors: Float[Array, "n k"]) -> Float[Array, ""]:
        A, B = (householder_qr(part)[0] for part in jnp.split(vectors, [split], axis=-1))
        overlap = matmul(A.T, B)
        # The sine keeps the digits of a near tangency, and the cosine those of a right angle.
        sine = jnp.linalg.svdvals(householder_qr(B - matmul(A, overlap))[1])[-1]
        return jnp.arctan2(sine, jnp.linalg.svdvals(overlap)[0])

    return each_matrix(angle, vectors)


def _observe(step: loop.Step) -> tuple[Any, ...]:
    return state_of(step), step.space.frame(step.before).T, *triangle_of(step)


def _back(C: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
    earlier = jax.scipy.linalg.solve_triangular(item[0], C)
    C = jnp.where(item[1], earlier / jnp.linalg.norm(earlier, axis=0), C)
    return C, C


def _backward(C: Array, R: Float[Array, "step k k"], counts: Array) -> tuple[Array, Array]:
    return jax.lax.scan(_back, C, (R, counts), reverse=True)


def _coefficients(R: Float[Array, "step k k"]) -> Float[Array, "step k k"]:
    """In the frame's coordinates the vectors are triangular, and attract backwards in time.

    On the host it goes by pages of one size, so that one program serves for any length.
    """
    size = max(2**13 // R[0].size, 1) if isinstance(R, np.ndarray) else len(R)
    C, pages = np.eye(R.shape[1], dtype=R.dtype), []
    for first in reversed(range(0, len(R), size)):
        t = first + np.arange(size)
        C, page = xp.to_numpy(call_compiled(_backward, C, xp.take(R, t), t < len(R)))
        pages.append(page)
    return xp.concatenate(pages[::-1])


@numpy_or_jit
def _read(
    series: Series, lies: Lies, aligning: int, *, steps: int, layout: Layout
) -> CovariantVectors:
    (x, Q, R, lost), status = series.values, series.end.status
    C = _coefficients(R)
    vectors = matmul(Q[:steps], C[:steps])
    means = xp.mean(xp.log(abs(xp.diagonal(R, axis1=1, axis2=2))), axis=0)
    misalignment = xp.exp(-abs(xp.diff(means)) * aligning)
    status = status._or(singular=lost.any(), bad_jacobian=xp.isnan(vectors).any(), **lies)
    vectors, x, misalignment = unless_failed(status, (vectors, x[:steps], misalignment))
    return CovariantVectors(vectors, layout.unflatten(x), misalignment, status=status)


@one_program
def _covariant_vectors(problem: Problem, steps: int, transient: int, tail: int) -> CovariantVectors:
    series = record(problem, _observe, steps + tail, transient, keeps_R=True)
    lies = witness(problem, series.end.x, transient + steps + tail)
    return _read(series, lies, min(transient, tail), steps=steps, layout=problem.layout)


@with_shared_arguments
def covariant_vectors(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    steps: float,
    transient: float = 1000,
    tail: float | None = None,
    k: int | None = None,
    inputs: PyTree = None,
    check_jacobian: bool = True,
    progress: bool | None = None,
) -> CovariantVectors:
    """The directions that the Jacobian maps onto each other, at `steps` points of an orbit.

    The method is that of Ginelli et al., Phys. Rev. Lett. 99, 130601 (2007). Both `transient` and
    `tail` should be long against one over the gaps between exponents.

    Args:
        steps: How many points to give vectors at.
        transient: Steps before those points, during which the frame aligns.
        tail: Steps after them, in which a backward pass aligns the vectors. Defaults to
            `transient`.
        k: How many vectors, from the most expanding. Defaults to all.
        inputs: A drive with one entry for each of `transient + steps + tail`.

    Returns:
        `CovariantVectors`: unit `.vectors` with the axes (step, coordinate, exponent), their
        `.states`, an estimate of their `.misalignment`, and `.angles(split)` between their spans.

    Example:
        >>> found = jl.covariant_vectors(jl.systems.Cat(), steps=2, transient=50)
        >>> print(jnp.degrees(found.angles(1)).round(6))  # Its Jacobian is symmetric.
        [90. 90.]
    """
    length, skipped = run_length(steps, transient)
    after = skipped if tail is None else count("tail", tail, 0)
    problem = pose(
        f,
        x0,
        params,
        length=skipped + length + after,
        inputs=inputs,
        k=k,
        check_jacobian=check_jacobian,
    )
    return answer(_covariant_vectors, problem, length, skipped, after, progress=progress)

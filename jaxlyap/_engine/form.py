"""This module makes the one choice of how a run is carried out, which is called its *form*.

Every form gives the numbers of `jaxlyap.core`, up to rounding, and differs only in speed. A state
has n numbers and k tangent vectors. The thresholds for a CPU were timed, and the suite `forms` of
the benchmark times each form beside a simpler one. Those for a GPU come from counting kernels.

A CPU is fastest when XLA makes the whole loop into one kernel, with the orbits of a batch on its
vector lanes. A call to a library ends that kernel, and costs about a microsecond. A GPU pays for
each kernel that it launches, and for each branch, at which the host must wait for it. Fusion there
is touchy, so run `make gpu-audit` after any change to the step.
"""

import dataclasses
from typing import Literal, NamedTuple

import jax

from .._backend import device
from .._dynamics.problem import Problem

_SHORT_VECTOR = 8
"""A vector of up to so many numbers is too short to fill a CPU's vector lanes."""
MOST_SCALARS, _MOST_SCALARS_ON_A_GPU = 12, 36
"""A frame of short vectors is held as scalars if it has at most so many numbers. A larger one is an
array, which compiles in half the time. On a GPU each array costs a kernel, so the limit is higher
there, except for adaptive steps."""
_MOST_FUSED, _STEPS_PER_PASS = 9, 5
"""If a frame has at most `_MOST_FUSED` numbers, a GPU fuses `_STEPS_PER_PASS` steps into one
kernel. A pass of eight or ten steps would make three kernels and a dozen copies."""
_MOST_PAIRED = 6
"""A map that is too large to be fused takes two steps in each pass on a GPU, if it has up to this
many coordinates. For a larger map that would take too long to compile."""
_FEWEST_FOR_CHOLESKY = 4
"""Gram-Schmidt is the faster way to factor fewer vectors than this, on any device."""
_CHOLESKY_SIZE, _CHOLESKY_WORK = 3000, 50_000
"""A CPU uses Cholesky's method once n k and n k² reach these two sizes. In a smaller frame the
library's calls would cost more than they save."""
_TALL = 8
"""A frame is *tall* if n is at least this many times k. Its vectors then grow at like rates, and so
it stays well conditioned for several steps."""
_MOST_FOR_GRAM_SCHMIDT = 150
"""On a CPU, LAPACK factors more vectors than this faster than Gram-Schmidt does. At n = k = 120 it
was slower. A GPU never uses it, because jaxlib would call `orgqr` once for each orbit."""
_MOST_COMPACT_NUMBERS, _MOST_COMPACT_STEPS = 36, 30_000
"""On a CPU, an adaptive flow loops over its stages if its frame has at most `_MOST_COMPACT_NUMBERS`
numbers, and it is one orbit or a batch of at most `_MOST_COMPACT_STEPS` steps in all. A larger job
repays the time to compile the stages one by one."""
_WIDEST_TILE, _TILE_NUMBERS = 64, 4096
"""A CPU's tile has at most so many orbits, and so many coordinates in all. It then stays in cache,
and XLA keeps it on one thread. An orbit whose frame has over `_WIDEST_TILE` numbers goes alone."""
FRAMES_IN_A_STEP = 16
"""A step holds up to so many arrays of the frame's size, as stages, images and factors."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """A form says how a run holds its frame, factors it, and sums what it observes."""

    space: Literal["scalars", "split scalars", "lanes", "arrays"] = "arrays"
    """The space says how the state and the frame are held. With *scalars* each number is a separate
    variable, so that `vmap` puts the orbits on the vector lanes. *Split scalars* also take apart
    the small arrays in the user's function, where a roll or a slice would end a GPU's kernel. With
    *lanes* each vector is an array whose last axis runs over the orbits, which compiles much sooner
    than so many scalars. With *arrays* the frame is a plain matrix for each orbit."""
    factor: Literal[
        "gram-schmidt", "householder", "cholesky", "lazy cholesky", "cholesky by solves"
    ] = "gram-schmidt"
    """This names the method that factors a frame of arrays. The other spaces use Gram-Schmidt."""
    summing: Literal["stored", "running"] = "stored"
    """A chunk's series is either stored and then summed, or summed as it goes by."""
    per_pass: int = 1
    """This many steps are written out in each pass of the loop."""
    is_compact: bool = False
    """A compact integrator loops over its stages, and so compiles the field once and not 13 times.
    It runs more slowly."""
    keeps_R: bool = False
    """If this is true, each step gives its whole triangular factor, and not only the diagonal."""
    tile: int = 1
    """This many orbits of a batch advance together."""
    keeps_steps_apart: bool = False
    """This puts a barrier between the steps of a pass. Without it, one kernel reads the carry after
    another has written it, and XLA then copies each number by a launch of its own."""
    avoids_waits: bool = False
    """If this is true, a chunk does some needless work to have fewer branches, at which a GPU would
    wait. For example, it masks the steps past the end of a run instead of skipping them."""
    quick_passes: int = 0
    """If this is not 0, a chunk is first tried with this many of Cholesky's passes in every step,
    and is taken again if they were too few. A test after each pass would make a GPU wait."""


class Batch(NamedTuple):
    """A batch gives the size of a run's work, which is known only outside `jit`."""

    orbits: int
    steps: int


def choose_form(
    problem: Problem,
    batch: Batch | None = None,
    *,
    is_brief: bool = False,
    keeps_R: bool = False,
    takes_sums: bool = False,
) -> Form:
    """Return the fastest form for `problem` on the device that is being compiled for.

    A run `is_brief` if it takes so few steps that only its time to compile matters. It `takes_sums`
    if its analysis needs only weighted sums of what is observed, and not each step's value.
    """
    n, k, traits, is_cpu = problem.layout.size, problem.k, problem.traits, device.is_cpu()
    is_compact = is_brief or (batch is not None and _goes_singly(problem, batch, is_cpu))
    is_fused = not is_cpu and problem.is_one_formula and n * max(k, 1) <= _MOST_FUSED
    is_pairable = traits.is_map and problem.is_one_formula and n <= _MOST_PAIRED and not is_fused
    form = Form(
        summing="running" if takes_sums and problem.timing is None and not is_cpu else "stored",
        per_pass=_STEPS_PER_PASS if is_fused else 1,
        is_compact=is_compact,
        keeps_R=keeps_R,
        tile=1 if is_compact else widest_tile(n, k),
        avoids_waits=not (is_cpu or is_compact or traits.is_on_host or problem.is_heavy),
    )
    # A function with only a reverse rule, such as `odeint`, gets wrong gradients through the
    # `jax.linearize` that scalars use.
    if n <= _SHORT_VECTOR and not (is_compact or traits.is_reversed):
        if _fits_scalars(n, k, is_cpu or traits.reports_its_error):
            if form.summing == "running" and form.avoids_waits and is_pairable:
                form = dataclasses.replace(form, per_pass=2, keeps_steps_apart=True)
            return dataclasses.replace(form, space="scalars" if is_cpu else "split scalars")
        if is_cpu and traits.is_one_formula:
            return dataclasses.replace(form, space="lanes")
    is_large = n * k >= _CHOLESKY_SIZE and n * k * k >= _CHOLESKY_WORK
    if problem.may_skew and k >= _FEWEST_FOR_CHOLESKY and (is_large or not is_cpu):
        if not is_cpu:
            passes = _usual_passes(problem) if form.avoids_waits else 0
            return dataclasses.replace(form, factor="cholesky by solves", quick_passes=passes)
        # Integrators and differences lean on a frame that is nearly orthonormal.
        is_plain = problem.is_one_formula and traits.tangents == "autodiff"
        is_lazy = is_plain and not keeps_R and n >= _TALL * k
        return dataclasses.replace(form, factor="lazy cholesky" if is_lazy else "cholesky")
    if is_cpu and k > _MOST_FOR_GRAM_SCHMIDT:
        return dataclasses.replace(form, factor="householder")
    return form


def _usual_passes(problem: Problem) -> int:
    """Return how many of Cholesky's passes suffice for a whole batch in most chunks, or else 0."""
    if problem.traits.has_events:  # A reset may crush a vector, which takes several.
        return 0
    # One step of an integrator stretches little. A map's Jacobian may be nearly singular.
    is_mild = problem.traits.is_flow and problem.is_one_formula
    return 1 if is_mild or problem.layout.size >= _TALL * problem.k else 2


def _fits_scalars(n: int, k: int, has_low_limit: bool) -> bool:
    most = MOST_SCALARS if has_low_limit else _MOST_SCALARS_ON_A_GPU
    return n <= _SHORT_VECTOR and n * k <= most


def _goes_singly(problem: Problem, batch: Batch, is_cpu: bool) -> bool:
    """Say whether the orbits should go one by one, in the form that compiles soonest."""
    if batch.orbits == 1 and problem.is_heavy:
        return True
    is_small = problem.layout.size * problem.k <= _MOST_COMPACT_NUMBERS
    is_short = batch.orbits == 1 or batch.orbits * batch.steps <= _MOST_COMPACT_STEPS
    return is_cpu and problem.traits.reports_its_error and is_small and is_short


def bytes_per_orbit(n: int, k: int) -> int:
    """Guess the memory of a spectrum's orbit, for use before its `Footprint` is measured."""
    return 8 * (600 * max(k, 1) + FRAMES_IN_A_STEP * n * (k + 1))


def widest_tile(n: int, k: int) -> int:
    """Return how many orbits may advance together: those that fit in a cache, or in half a GPU."""
    if not device.is_cpu():
        return max(1, int(device.memory() / 2) // bytes_per_orbit(n, k))
    fills_the_lanes_alone = n * k > _WIDEST_TILE
    return 1 if fills_the_lanes_alone else max(1, min(_WIDEST_TILE, _TILE_NUMBERS // n))


def ensemble_size(n: int, k: int) -> int:
    """Return how many orbits `estimate` spreads over, to fill the lanes and to gauge an error."""
    is_cpu = device.is_cpu()
    if not _fits_scalars(n, k, is_cpu):
        return 20
    return 40 if is_cpu else 500

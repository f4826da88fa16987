"""Basins of attraction: a sweep over starts, grouped by the attractors that they reach."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from ..._analysis.averages import of_the_state
from ..._analysis.classify import Classification
from ..._analysis.fate import fate, waves
from ..._backend.modes import outside_contexts
from ..._base.checks import warn
from ..._base.help import with_shared_arguments
from ..._dynamics.angles import turns_of
from ..._dynamics.posing import pose, run_length
from ..._dynamics.state import Vector, read_state, scale_of
from ..._tracing.staged import call_light
from ..analyses import variables
from ..dataset import flags, with_names
from ..grid import Grid, System, read_grid
from ..sweep import sweep
from .probes import Found, Prober, find_attractors

if TYPE_CHECKING:
    import xarray

_UNIT_STEP = 100.0
"""A unit is a power of this, so that most grids of one system share their units and stores."""
_MANY_UNFIT = 0.1
"""There is a warning if more than this share of the orbits that did not fail fit no attractor."""
_CONSERVATIVE = (
    "The system is conservative: it keeps volume, so it has no attractors, and each torus is a set "
    "of its own. Every `basin` is -1. To chart its orbits, use sweep(..., analysis='classify')."
)
_UNFIT = (
    "{:.0%} of the starts fit no single attractor, and have the `basin` -1. Raise `transient` if "
    "they are still on their way, or `steps` if chaotic attractors are alike. If a quantity is "
    "conserved, each of its values has its own set, and none attracts. If a coordinate drifts, "
    "leave it out by an `observable`."
)


def _reach(system: System, grid: Grid) -> Float[np.ndarray, " n"]:
    """Return the largest that each coordinate is at any start, or another's if it is always 0."""
    largest = [abs(values).max(axis=0) for values in grid.values]
    corner = system.layout.flatten(system.at(largest)["x0"])
    return np.asarray(scale_of(abs(corner), least_share=0))


def _waves_of(observable: Callable[[PyTree], PyTree], state: PyTree) -> Float[Array, " wave"]:
    seen: Vector = read_state(observable(state))[1]
    return waves(0 * seen, 1 + 0 * seen, seen)


def _as_dataset(fates: Any, found: Found, blank: Classification) -> "xarray.Dataset":
    """Number the attractors by falling share. `blank` has the shapes of one attractor's fields."""
    counts = np.bincount(found.labels + 1, minlength=len(found.attractors) + 1)[1:]
    order = np.argsort(-counts, kind="stable")
    basin = np.append(np.argsort(order), -1)[found.labels].reshape(fates.ok.shape)

    def named(kind: Classification) -> dict[str, Any]:
        own = variables(kind, "classify", has_weights=False, keeps_state=True)
        return {name: part for name, part in own.items() if name not in ("ok", "status", "digits")}

    rows, columns = [named(found.attractors[place].kind) for place in order], named(blank)
    data = {"basin": (fates.ok.dims, basin), "share": ("attractor", counts[order] / basin.size)}
    data["stop"] = "attractor", np.array([found.attractors[place].stop for place in order], int)
    for name, (like, dimensions, meanings, *_) in columns.items():
        values = np.array([row[name].value for row in rows], like.dtype).reshape(-1, *like.shape)
        data[name] = ("attractor", *dimensions), values, flags(meanings)  # type: ignore[assignment]
    dataset = fates[["ok", "status"]].assign(data).assign_attrs(analysis="basins")
    del dataset.attrs["observable"], dataset.attrs["start"]
    numbers = {name: np.arange(dataset.sizes[name]) for name in ("attractor", "exponent")}
    return with_names(dataset.assign_coords(numbers), columns)


@outside_contexts()
@with_shared_arguments
def basins(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    over: Mapping[str, Any],
    steps: float,
    transient: float,
    k: int | None = None,
    observable: Callable[..., PyTree] | None = None,
    store: str | os.PathLike[str] | None = None,
    reuse: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    devices: Sequence[Any] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Group a grid of starts by the attractor that each one reaches.

    Two orbits share an attractor if a dozen functions of the state have the same time averages
    along both, within their errors. So no grid over phase space and no radius is needed. A few
    orbits are then followed some twenty times as long, and moved a little, to make sure that each
    group attracts. States a whole turn of an angle apart count as one. An attractor that no start
    comes near is not found.

    An attractor must draw back an orbit that is moved by 1e-5 of the size of its coordinates. If it
    is small and far from zero, use coordinates that are centred on it. A chaotic transient that
    outlasts some twenty runs passes for an attractor. At most 512 attractors are found.

    Args:
        over: The starts, as for `sweep`: coordinates such as `{"x0[0]": xs, "x0[2]": zs}`, whose
            others stay as in `x0`, or whole states as `{"x0": states}`.
        steps: How many steps to average over. A few hundred do for cycles and points of rest, and
            some thousands for chaos.
        k: How many exponents to give for each attractor. Defaults to all, which are needed to
            recognise a conservative system.
        observable: A function `h(x)` or `h(x, params)` with values of order 1, to compare orbits by
            in place of the whole state. Use it to leave out a coordinate that drifts, or for an
            angle whose period is neither 1 nor 2π.
        store: A NetCDF file to keep each start's averages in, as for `sweep`.
        reuse: Earlier stores to take starts over from, as for `sweep`.
        devices: The local devices to use, as for `sweep`.
        executor: A `concurrent.futures.Executor` to run the starts on, as for `sweep`.

    Returns:
        An `xarray.Dataset`. Over the starts it has `ok`, `status` and `basin`, which numbers the
        attractors from the largest basin down. It is -1 where an orbit failed or fits no single
        attractor. Along the dimension `attractor` are its `share` of the starts, and its `regime`,
        `period`, `peaks`, `exponents` and `error` from `classify`. Its `state` lies on it after
        `stop` steps; to go on from there in a forced flow, pass that as `start` to `spectrum`.

    Example:
        >>> over = {"x0": [-1.0, -0.1, 0.5]}
        >>> data = jl.basins(lambda x: jnp.tanh(2 * x), over=over, steps=100, transient=100)
        >>> print(data.basin.values, data.state.values.round(4))
        [0 0 1] [-0.9575  0.9575]
    """
    length, skipped = run_length(steps, transient)
    system, grid = read_grid(f, x0, params, None, over, None)
    for name, target in zip(grid.names, system.targets, strict=True):
        if not system.is_in_x0(target):
            raise ValueError(
                f"`over` must name only starts, such as 'x0[0]', and {name!r} changes the system. "
                "Call `basins` once for each of its values."
            )
    problem, reach = pose(f, system.tree["x0"], params, length=length, k=k), _reach(system, grid)
    may_drift = observable is not None
    if observable is None:
        units = (_UNIT_STEP ** np.round(np.log(reach) / np.log(_UNIT_STEP))).astype(reach.dtype)
        turns = call_light(turns_of, problem.equations_only(), problem.x0, units)
        observable = Partial(waves, np.asarray(turns), units)
    else:
        observable = Partial(_waves_of, of_the_state(observable, f, params))
    fates = sweep(
        f, x0, params, over=over, analysis=fate, observable=observable, steps=length,
        transient=skipped, store=store, reuse=reuse, devices=devices, executor=executor,
        progress=progress,
    )  # fmt: skip
    lengths = float(problem.duration), length, skipped
    prober = Prober(f, params, system.layout, observable, reach, *lengths, k, may_drift)
    parts = fates.means, fates.errors, fates.last_state
    found = find_attractors(prober, *(part.values.reshape(fates.ok.size, -1) for part in parts))
    is_ok = fates.ok.values.ravel()
    if found.keeps_volume:
        warn(_CONSERVATIVE)
    elif (unfit := np.sum(is_ok & (found.labels < 0))) > max(_MANY_UNFIT * is_ok.sum(), 1):
        warn(_UNFIT.format(unfit / len(is_ok)))
    if found.attractors:
        return _as_dataset(fates, found, found.attractors[0].kind)
    shapes = jax.eval_shape(prober.classify, problem.x0)
    return _as_dataset(fates, found, jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes))

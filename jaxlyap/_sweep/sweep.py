"""An analysis at every point of a grid."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._analysis.floquet import floquet
from .._backend import limits
from .._backend.device import spare_cpu, tracing_for
from .._backend.modes import outside_contexts
from .._base.help import with_shared_arguments
from .._base.leaves import as_arrays
from .._base.progress import check_progress
from . import dataset
from .analyses import read_analysis
from .client import Client
from .executors.executor import check_executor
from .grid import read_grid
from .reuse import read_paths
from .task import Task, plan

if TYPE_CHECKING:
    import xarray


def _read_devices(devices: Any) -> list[Any]:
    chosen = jax.local_devices() if devices is None else devices
    chosen = [chosen] if isinstance(chosen, jax.Device) else list(chosen)  # type: ignore[misc]
    platforms = {getattr(device, "platform", None) for device in chosen}
    if len(platforms) != 1 or None in platforms:
        raise ValueError(
            f'`devices` must list devices of one kind, such as jax.devices("cpu"), not {devices!r}.'
        )
    return chosen


@outside_contexts()
@with_shared_arguments
def sweep(
    f: Callable[..., Any],
    x0: PyTree = None,
    params: PyTree = None,
    *,
    over: Mapping[str, Any],
    analysis: str | Callable[..., Any] = "spectrum",
    continuation: str | bool | None = None,
    store: str | os.PathLike[str] | None = None,
    reuse: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    devices: Sequence[Any] | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> "xarray.Dataset":
    """Run an analysis over the outer product of `over`, on every core and device.

    Args:
        x0: One initial state, which defaults to `f.x0`; or a function `x0(params)` that gives each
            point its own. If there are no `params`, it gets `f` or its vector field.
        over: Names to lists of values. A name is a key of `params` or a field of `f` or of the
            weight; a path such as "layer.bias[0]"; "x0" for whole states; or "x0[1]". Names
            that move together share an axis of any name: `{"line": {"a": values, "b": values}}`.
        analysis: The name of an analysis, or any function called as they are.
        continuation: The name of an axis along which each orbit starts where the last one ended.
        store: A NetCDF file to keep the result in. After an interruption the same call resumes;
            a different sweep is refused.
        reuse: An earlier store of the same system and settings, or a list of them. The points
            that it holds are taken over, whatever its grid. It is only read.
        devices: The local devices to use. By default they are all the GPUs, or else the CPU.
            `floquet` gains nothing from a GPU, and so its default is the CPU.
        executor: Any `concurrent.futures.Executor` to do the work, such as Dask's
            `client.get_executor()`. Its workers need jaxlyap, but none of your files.
        **settings: For the analysis: `steps`, `transient`, `k`, `weight`, ...

    Returns:
        An `xarray.Dataset` with a dimension for each name, and the result's fields as variables:
        for the spectrum, `exponents`, `error`, `ok` and `status`. A status or a regime compares
        with its name or its code, as in `(data.regime == "chaotic").sum()`. Its `.values` and
        `.as_numpy()` are plain codes, which equal no name.

    Example:
        >>> over = {"r": [2.5, 3.2]}
        >>> data = jl.sweep(jl.systems.Logistic(), over=over, steps=1000, transient=200)
        >>> print(data.exponents.sel(exponent=0).values.round(4))  # ln 0.5 and ln 0.4
        [-0.6931 -0.9163]
    """
    function, earlier = read_analysis(analysis), read_paths(reuse)
    check_progress(progress)
    if executor is not None:
        check_executor(executor, devices)
    system, grid = read_grid(f, x0, params, settings.pop("weight", None), over, continuation)
    for name, value in settings.items():
        if name in ("inputs", "observable", "frame"):
            settings[name] = as_arrays(value, system.layout.dtype)
        elif eqx.is_array(value) and value.ndim == 0 and name != "key":
            settings[name] = value.item()  # Such as `steps`, which must stay known.
    if devices is None and function is floquet:  # It takes one point at a time.
        devices = spare_cpu()
    task = Task(system, settings, function, (*grid.names, *grid.axes))
    devices = _read_devices(devices)
    with tracing_for(devices[0].platform):
        planned, points = plan(task, *grid.example(system)), grid.slabs * grid.slab_size
        limits.check_grid(points, planned.bytes_per_point)
        if isinstance(steps := settings.get("steps"), int | float):
            limits.check_sweep(points, steps)
        dataset.check_names(grid, planned.variables)
        whole = Client(task, grid, planned, devices, executor, store, earlier, progress).run()
    return dataset.with_names(whole, planned.variables)

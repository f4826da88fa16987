"""The map, state and parameters that a command line stands for."""

import argparse
import contextlib
import dataclasses
import functools
import inspect
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.leaves import scattered
from .._dynamics.flow import flow
from .._dynamics.posing import pose
from . import loading, values
from .streams import remark

_TIMES = ("t", "_t", "time", "_")


def _dt(text: str, loaded: loading.Loaded) -> Any:
    """A number, or a function of the parameters."""
    fields = dataclasses.fields(loaded.f) if dataclasses.is_dataclass(loaded.f) else ()
    factor, powers = values.powers(text, loaded.params or [field.name for field in fields], "--dt")

    def dt(params: Any) -> Any:
        read = (
            params.__getitem__ if isinstance(params, dict) else functools.partial(getattr, params)
        )
        return factor * math.prod(read(name) ** power for name, power in powers.items())

    return dt if powers else factor


def _as_map(options: argparse.Namespace, loaded: loading.Loaded) -> Any:
    f: Any = loaded.f
    if not (options.dt or options.substeps or options.step_tol):
        return f
    if ":" not in options.system and options.dt and not hasattr(f, "dt"):
        raise ValueError(f"--dt is for flows, and {options.system} is a map or a delay equation.")
    if not (options.dt or hasattr(f, "dt")):
        flag = "--substeps" if options.substeps else "--step-tol"
        raise ValueError(f"{flag} is for flows. Give --dt too.")
    if options.substeps and options.step_tol:
        raise ValueError(
            "Give --substeps for equal steps or --step-tol for adaptive ones, not both."
        )
    dt = _dt(options.dt, loaded) if options.dt else f.dt
    substeps: Any = options.substeps and values.number(options.substeps, "--substeps")
    tol = values.number(options.step_tol, "--step-tol") if options.step_tol else None
    return flow(f, dt, substeps=substeps, tol=tol)


def _state(options: argparse.Namespace, own: Any) -> Any:
    if options.x0 is None:
        if own is None:
            raise ValueError("Give the initial state with --x0, as in --x0 0.1,0.1.")
        return own
    x0 = values.numbers(options.x0, "--x0")
    if own is not None and np.size(own) != len(x0):
        needed = f"{np.size(own)} number{'s' * (np.size(own) > 1)}"
        how = f": {values.reading('--x0', options.x0)}" if len(x0) > 1 else "."
        raise ValueError(f"--x0 needs {needed} for {options.system}, not {len(x0)}{how}")
    return x0 if own is None else np.reshape(x0, np.shape(own))


def _question_size(options: argparse.Namespace, loaded: loading.Loaded, x0: list[float]) -> None:
    """JAX forgives an index past the end, and a formula for one number takes any number of them."""

    def call(x: Any) -> Any:
        return loaded.f(
            *[0.0] * bool(options.dt), x, *[loaded.params] * (loaded.params is not None)
        )

    try:
        with np.errstate(all="ignore"):
            call(np.array(x0))
    except IndexError as error:
        raise ValueError(f"--x0 is too short for {options.system}: {error}.") from error
    except Exception:  # It needs a JAX array, or has a fault that tracing explains better.
        pass
    is_of_one_variable = False
    with contextlib.suppress(Exception):  # It cannot take one number, so it needs several.
        if len(x0) > 1 and jax.eval_shape(call, 0.0).shape == ():
            generic = jnp.asarray(x0) + scattered(len(x0)) / 100
            jacobian = np.asarray(jax.jacfwd(call)(generic))
            is_of_one_variable = not np.any(jacobian[~np.eye(len(x0), dtype=bool)])
    if not is_of_one_variable:
        return
    doubt = f"{options.system} looks like a function of one variable, but --x0 has {len(x0)}"
    if values.may_be_decimals(options.x0):
        raise ValueError(
            f"{doubt}. For a decimal, write a point; for {len(x0)} uncoupled copies, separate the "
            "numbers with spaces."
        )
    remark(f"{doubt}. Is that meant? The exponents are those of uncoupled copies.")


def _checked(options: argparse.Namespace, loaded: loading.Loaded) -> dict[str, Any]:
    f = _as_map(options, loaded)
    own = getattr(f, "x0", None) if loaded.x0 is None else loaded.x0
    x0 = _state(options, own)
    if own is None:
        _question_size(options, loaded, x0)
    if ":" in options.system:
        pose(f, x0, loaded.params, length=1, tangents=False)
    return {"f": f, "x0": None if x0 is own and loaded.x0 is None else x0, "params": loaded.params}


def read_problem(
    options: argparse.Namespace, parameters: dict[str, float]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The first three arguments of an analysis; and how the system spells each parameter."""
    function, x0 = loading.find(options.system)
    try:
        loaded = loading.bind(function, x0, parameters, options.dt is not None)
        problem = _checked(options, loaded)
    except Exception as error:
        names = list(inspect.signature(function).parameters)
        is_field = len(names) > 1 and names[0] in _TIMES and names[1] not in parameters
        if is_field and not (options.dt or hasattr(function, "dt") or ":" not in options.system):
            raise ValueError(
                f"{options.system} takes ({', '.join(names)}), as a vector field does. Give the "
                "time of one step, as in --dt 0.1."
            ) from error
        raise
    lists = values.lists_in(options.parameters)
    if options.x0 is not None and "," in options.x0:
        lists["--x0"] = options.x0
    for name, text in lists.items():
        if values.may_be_decimals(text) or not options.quiet:
            remark(values.reading(name, text))
    return problem, loaded.spelling

"""The analyses that can be swept, and their results as named variables."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._analysis.birkhoff_average import birkhoff_average
from .._analysis.classify import Classification, classify
from .._analysis.estimate import estimate
from .._analysis.fate import fate
from .._analysis.finite_time import FiniteTime, finite_time
from .._analysis.floquet import floquet
from .._analysis.indicators import fli, gali, sali
from .._analysis.kaplan_yorke import kaplan_yorke
from .._analysis.megno import megno
from .._analysis.refine import refine
from .._analysis.result import Result
from .._analysis.rotation import rotation_vector
from .._analysis.sensitivity import sensitivity
from .._analysis.series import Orbit, orbit
from .._analysis.spectrum import spectrum
from .._base import xp
from .._base.checks import unknown
from .._base.labels import Label, Status
from .._base.paths import leaf_names

BY_NAME: dict[str, Callable[..., Any]] = {
    analysis.__name__: analysis
    for analysis in (
        spectrum, birkhoff_average, classify, megno, sensitivity, rotation_vector, estimate, orbit,
        finite_time, gali, sali, fli, kaplan_yorke, refine, floquet,
    )
}  # fmt: skip
_BY_EXPONENT = ("exponents", "error", "gradient", "multipliers")
_NOT_KEPT = ("state", "frame", "stop")


class Variable(NamedTuple):
    value: Any
    dimensions: tuple[str, ...]
    meanings: tuple[str, ...] = ()
    """The names of a label's codes."""
    is_added: bool = False
    """Whether a store from an earlier release may lack it. Its points then get NaN."""


def read_analysis(analysis: Any) -> Callable[..., Any]:
    if callable(analysis):
        return analysis
    if analysis not in BY_NAME:
        raise unknown("analysis", analysis, BY_NAME)
    return BY_NAME[analysis]


def is_ours(analysis: Callable[..., Any]) -> bool:
    """Whether it is one of jaxlyap's analyses, which a user's function of the same name is not."""
    return any(analysis is ours for ours in (*BY_NAME.values(), fate))


def fields_of(result: Any, name: str) -> dict[str, Any]:
    """Name the parts of a result, and add a status. A bare value takes the analysis's `name`."""
    if isinstance(result, Result):
        own = dataclasses.fields(result)
        names = [f.name for f in own if not (f.metadata.get("static") or f.name.startswith("_"))]
        names += ["digits"] * (hasattr(result, "digits") and "digits" not in names)
        return {name: getattr(result, name) for name in names if name not in _NOT_KEPT}
    if isinstance(result, Orbit):
        return {name: result.states, "status": result.status}
    fields = dict(result) if isinstance(result, dict) else {name: result}
    if "status" not in fields:
        leaves = [
            leaf
            for leaf in jax.tree.leaves(result)
            if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        ]
        has_nan = xp.array([xp.isnan(leaf).any() for leaf in leaves]).any()
        fields["status"] = Status._first("ok", nan=has_nan)
    return fields


def variables(
    result: Any, analysis: str, has_weights: bool, keeps_state: bool = False
) -> dict[str, Variable]:
    """One variable for each leaf of a result, such as `exponents` or `gradient_nu2`."""
    fields, found = fields_of(result, analysis), {}
    fields |= {"state": result.state} if keeps_state else {}
    for field, tree in fields.items():
        if isinstance(tree, Label):
            found[field] = Variable(tree.code, (), tuple(tree.meanings))
            continue
        is_added = isinstance(result, Classification) and field in ("period", "peaks")
        leading = ("weight",) * has_weights + ("step",) * (field in ("orbit", "history", "states"))
        if "exponents" in fields and field.startswith(_BY_EXPONENT):
            is_windowed = isinstance(result, FiniteTime) and jnp.ndim(tree) == 2
            leading += ("window",) * is_windowed + ("exponent",)
        for path, leaf in zip(leaf_names(tree), jax.tree.leaves(tree), strict=True):
            # A value shares its dimensions with its error and its digits.
            stem = "_".join(
                [*path, "component"] if isinstance(result, Result) else [field, *path, "component"]
            )
            rank = jnp.ndim(leaf)
            others = [stem + str(i or "") for i in range(rank - len(leading))]
            dimensions = (*leading, *others)[:rank]
            found["_".join([field, *path])] = Variable(xp.asarray(leaf), dimensions, (), is_added)
    found["ok"] = Variable(fields["status"] == "ok", ())
    return found


def last_state(result: Any, analysis: str) -> PyTree:
    if isinstance(result, Orbit):
        return jax.tree.map(lambda leaf: leaf[-1], result.states)
    if not hasattr(result, "state"):
        raise ValueError(
            f"`continuation` needs a final state, which {analysis} does not give. Use spectrum, "
            "birkhoff_average, rotation_vector, classify, floquet or orbit."
        )
    return result.state

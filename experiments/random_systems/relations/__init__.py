"""Checks that need no known answer: two ways to one result must agree."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..verdict import Verdict
from . import analyses, black_boxes, coordinates, gradients, integrable, lifts

Relation = Callable[[np.random.Generator, str], Verdict]

RELATIONS: dict[str, tuple[Relation, tuple[str, ...]]] = {
    "gradient": (gradients.judge, tuple(gradients.FAMILIES)),
    "dt, origin and unit": (coordinates.judge, tuple(coordinates.FAMILIES)),
    "lift": (lifts.judge, tuple(lifts.FAMILIES)),
    "black box": (black_boxes.judge, tuple(black_boxes.FAMILIES)),
    "integrable": (integrable.judge, tuple(integrable.FAMILIES)),
    "another analysis": (analyses.judge, tuple(analyses.CHECKS)),
}
"""Each relation, with the families that it draws from."""


def judge(seed: Any, relation: str, family: str) -> Verdict:
    """A warning comes while tracing, so cases that reuse a compiled program count as unwarned."""
    with jax.enable_x64(), warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", RuntimeWarning)
        verdict = RELATIONS[relation][0](np.random.default_rng(seed), family)
    is_warned = verdict.status == "ok" and any(w.category is RuntimeWarning for w in warned)
    return verdict._replace(kind=relation, status="warned" if is_warned else verdict.status)

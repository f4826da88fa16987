"""What became of one random case, and how its miss is measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

ERRORS_IN_A_TOLERANCE = 5
"""For a result with no error bar, a miss of one tolerance counts as so many errors."""


class Verdict(NamedTuple):
    kind: str
    description: str
    status: str
    """The first status that is not ok; or "warned", or "undecided" for a regime."""
    miss: float
    """In errors, of the number that is farthest off."""
    is_sound: bool = True
    """False if the case was drawn with steps that are too long, so that a flag is its due."""


Judge = Callable[[Any], Verdict]
"""Draws the case of a seed, and runs it."""


def judge_all(judge: Judge, seeds: list[Any]) -> list[Verdict]:
    """It prints each case that is sound and flagged, or far off."""
    verdicts = []
    for seed in seeds:
        verdicts.append(verdict := judge(seed))
        is_ok = verdict.status == "ok"
        if (verdict.is_sound and not is_ok) or (is_ok and not verdict.miss <= 5):
            words = f"{verdict.kind}, {verdict.description}: {verdict.status}"
            print(f"- Case {seed[1]}: {words}, {verdict.miss:.3g} errors off", flush=True)
    return verdicts


def in_errors(value: Any, truth: Any, error: Any) -> float:
    value, truth, error = map(np.asarray, (value, truth, error))
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.max(np.where(value == truth, 0, abs(value - truth) / error)))


def in_tolerances(value: Any, truth: Any, tolerance: Any) -> float:
    return ERRORS_IN_A_TOLERANCE * in_errors(value, truth, tolerance)


def status_of(*results: Any) -> str:
    return next((result.status.name for result in results if not result.ok), "ok")


def one_of(rng: np.random.Generator, options: Any) -> Any:
    return list(options)[rng.integers(len(options))]


def between(rng: np.random.Generator, low: float, high: float) -> float:
    """A number drawn evenly in its logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))

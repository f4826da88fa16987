"""This module compares orbits by their means and error bars, with no radius and no grid."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

ERRORS_TO_AGREE = 6
"""Two orbits share an attractor if all their means agree within so many joint errors."""
ERRORS_TO_FIT = 12
"""An orbit may be so many errors from its attractor, as long as every other is far further."""
_CLEARLY = 3
"""The next attractor must be so many times as far from an orbit as the one that it is given to."""
_NOISY = 1e-4
"""An orbit with a larger error than this is chaotic, or is still in a transient."""
_POOL = 4096
"""Probes are chosen among so many orbits with the smallest errors, and as many of the others."""


class Means(NamedTuple):
    """This record holds the time averages of some orbits, with errors that are never 0."""

    values: Float[np.ndarray, "*orbit wave"]
    errors: Float[np.ndarray, "*orbit wave"]

    @classmethod
    def of(cls, values: Any, errors: Any, digits: float) -> "Means":
        """Add eps ** `digits` to each error, to allow for what is left of a transient."""
        values = np.asarray(values)
        return cls(values, np.asarray(errors) + np.finfo(values.dtype).eps ** digits)

    def at(self, index: Any) -> "Means":
        return Means(self.values[index], self.errors[index])

    @property
    def is_noisy(self) -> Bool[np.ndarray, "*orbit"]:
        return self.errors.max(axis=-1) > _NOISY

    def is_like(self, other: "Means", errors: float) -> Bool[np.ndarray, "*orbit"]:
        """Say whether the orbits agree within so many `errors`, and are alike in being noisy."""
        return (self.distance(other) <= errors) & (self.is_noisy == other.is_noisy)

    def distance(self, other: "Means") -> Float[np.ndarray, "*orbit"]:
        """Return the largest difference in joint errors. It is NaN if either orbit failed."""
        squares = (self.values - other.values) ** 2 / (self.errors**2 + other.errors**2)
        return np.sqrt(np.max(squares, axis=-1))


def _by_rising_error(means: Means, places: Int[np.ndarray, " place"]) -> Int[np.ndarray, " place"]:
    return places[np.argsort(means.errors[places].max(axis=1), kind="stable")]


def leaders(means: Means, places: Int[np.ndarray, " place"], most: int) -> list[int]:
    """Go through `places` by rising error, and keep each that agrees with none kept before."""
    left = _by_rising_error(means, places)
    kept: list[int] = []
    while len(left) and len(kept) < most:
        kept.append(int(left[0]))
        left = left[~means.at(left).is_like(means.at(left[0]), ERRORS_TO_AGREE)]
    return kept


def varied(means: Means, places: Int[np.ndarray, " place"], count: int) -> list[int]:
    """Choose up to `count` of `places`: first the leaders, then those furthest from any chosen.

    Leaders alone could all be slow transients, whose errors are smaller than those of chaos.
    """
    ordered = _by_rising_error(means, places)
    pool = np.concatenate([ordered[:_POOL], ordered[_POOL :: max(len(ordered) // _POOL, 1)]])
    chosen = leaders(means, pool, count // 2)
    values = means.values[pool]

    def gaps_to(place: int) -> np.ndarray:
        return np.max(abs(values - means.values[place]), axis=1)

    gaps = np.min(list(map(gaps_to, chosen)), axis=0)
    while len(chosen) < count and gaps.max() > 0:
        chosen.append(int(pool[np.argmax(gaps)]))
        gaps = np.minimum(gaps, gaps_to(chosen[-1]))
    return chosen


class Fits:
    """This class tracks each orbit's nearest attractor, and its distance to the next nearest."""

    def __init__(self, means: Means):
        self._means, self._count = means, 0
        self._nearest = np.full(len(means.values), -1)
        self._first, self._second = np.full((2, len(means.values)), np.inf)

    def add(self, attractor: Means) -> None:
        distance = np.nan_to_num(self._means.distance(attractor), nan=np.inf)
        self._nearest[distance < self._first] = self._count
        self._second = np.minimum(self._second, np.maximum(self._first, distance))
        self._first, self._count = np.minimum(self._first, distance), self._count + 1

    @property
    def labels(self) -> Int[np.ndarray, " orbit"]:
        """Return the number of the one attractor that each orbit fits, or else -1."""
        is_alone = self._second > np.maximum(
            ERRORS_TO_AGREE, _CLEARLY * np.minimum(self._first, ERRORS_TO_FIT)
        )
        return np.where((self._first <= ERRORS_TO_FIT) & is_alone, self._nearest, -1)

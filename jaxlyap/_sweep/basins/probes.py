"""This module finds the attractors among the fates of many starts.

A few orbits, the *probes*, are followed for much longer. Where one has settled is an attractor only
if slightly moved copies of it, its *twins*, come back there. That rules out transients, saddles,
and families of tori or of rest points.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ..._analysis.classify import Classification, classify_from
from ..._analysis.fate import Fate, fate
from ..._dynamics.state import Layout
from .grouping import ERRORS_TO_AGREE, ERRORS_TO_FIT, Fits, Means, leaders, varied

States = Float[np.ndarray, "orbit n"]

_CANDIDATES, _TWINS = 8, 4
"""Each round tests so many candidates by so many twins, of which all but one must come back."""
_PROBES = _CANDIDATES * _TWINS
_SETTLING, _CLASSIFYING = 3, 10
"""A probe settles, and is classified, over so many times the length of the user's run."""
_FEWEST_CLASSIFIED = 2000
"""An attractor is classified over at least so many steps."""
_NUDGE, _DIGITS_OF_STARTS, _DIGITS_OF_PROBES = 0.32, 0.38, 0.5
"""These are shares of the precision's digits: a twin is moved by 1e-5 in float64, and the means of
a start and of a probe are trusted to 1e-6 and 1e-8."""
_IDLE_ROUNDS, _MOST_ROUNDS = 2, 64
"""The search ends after so many rounds in a row have found nothing, or after so many in all."""
_KEPT_VOLUME = 0.1
"""A system keeps volume if the logarithm of a volume changes by less than this in a run."""


class Attractor(NamedTuple):
    means: Means
    kind: Classification
    stop: int
    """The steps taken up to the classification's last state, which set a forced flow's time."""

    def is_same(self, other: "Attractor") -> bool:
        if {self.kind.regime.name, other.kind.regime.name} == {"periodic", "chaotic"}:
            return False
        return bool(self.means.distance(other.means) <= ERRORS_TO_FIT)


class Found(NamedTuple):
    attractors: list[Attractor]
    labels: Int[np.ndarray, " start"]
    """The place of each start's attractor in that list, or -1."""
    keeps_volume: bool = False
    """Whether the search ended because the system is conservative."""


@dataclasses.dataclass(frozen=True)
class Prober:
    """A prober holds the user's system and lengths, and follows probes through them."""

    f: Callable[..., Any]
    params: PyTree
    layout: Layout
    observable: Callable[..., Any]
    reach: Float[np.ndarray, " n"]
    """The largest that each coordinate is at any start."""
    duration: float
    """The time that one step stands for."""
    steps: int
    transient: int
    k: int | None
    may_drift: bool
    """Whether the user's observable may have left out a coordinate that grows."""

    @property
    def _transients(self) -> tuple[str, ...]:
        """Return the regimes that no attractor has."""
        return "escaped", "changing", "collapsed", *["unbounded"] * (not self.may_drift)

    @property
    def _length(self) -> int:
        return self.steps + self.transient

    @property
    def _classified(self) -> int:
        return max(_CLASSIFYING * self._length, _FEWEST_CLASSIFIED)

    def classify(self, x: Any, start: int = 0) -> Classification:
        lengths: Any = {"steps": self._classified, "transient": self._length, "k": self.k}
        state = self.layout.unflatten(x)
        return classify_from(start, self.f, state, self.params, **lengths, progress=False)

    def _nudged(self, states: States) -> States:
        size = np.finfo(states.dtype).eps ** _NUDGE * (abs(states) + self.reach / 10)
        moves = size * np.random.RandomState(0).standard_normal(states.shape)
        return (states + moves).astype(states.dtype)

    def _settle(self, states: States, start: int) -> tuple[Means, States]:
        """Nudge each of the states, let it settle, and return its means and its last state.

        The states are repeated up to one count, so that later calls compile nothing.
        """

        def one(x: Any) -> Fate:
            lengths: Any = {"steps": 2 * self.steps, "transient": _SETTLING * self._length}
            system = self.f, self.layout.unflatten(x), self.params
            return fate(*system, observable=self.observable, **lengths, start=start, progress=False)

        found = jax.vmap(one)(self._nudged(np.resize(states, (_PROBES, self.layout.size))))
        means = Means.of(found.means, found.errors, _DIGITS_OF_PROBES)
        return means, np.asarray(found.last["state"])

    def _keeps_volume(self, kind: Classification) -> bool:
        growth = np.sum(kind.exponents) * self.duration * self._classified
        return bool(abs(growth) < _KEPT_VOLUME) and self.k in (None, self.layout.size)

    def probe_once(self, states: States, known: list[Attractor]) -> list[Attractor] | None:
        """Return the new attractors that these last states lead to, or None if volume is kept."""
        clock = self._length
        settled, lasts = self._settle(states, clock)
        is_new = np.isfinite(settled.values).all(axis=1)
        for attractor in known:
            is_new &= ~settled.is_like(attractor.means, ERRORS_TO_FIT)
        if not (candidates := leaders(settled, np.flatnonzero(is_new), _CANDIDATES)):
            return []
        clock += _SETTLING * self._length + 2 * self.steps
        kinds = [self.classify(x, clock) for x in self._nudged(lasts[candidates])]
        could_be_one_circle = len(kinds) == self.layout.size == 1
        if not (known or could_be_one_circle) and all(map(self._keeps_volume, kinds)):
            return None
        clock += self._length + self._classified
        lasts = np.repeat([self.layout.flatten(kind.state) for kind in kinds], _TWINS, axis=0)
        twins, _ = self._settle(lasts, clock)
        found: list[Attractor] = []
        for number, (place, kind) in enumerate(zip(candidates, kinds, strict=True)):
            own = twins.at(slice(number * _TWINS, (number + 1) * _TWINS))
            are_back = own.distance(settled.at(place)) <= ERRORS_TO_AGREE
            means = own.at(np.argmax(are_back))
            new = Attractor(means, kind, clock)
            attracts = are_back.sum() >= _TWINS - 1 and kind.regime.name not in self._transients
            if attracts and not any(map(new.is_same, known + found)):
                found.append(new)
        return found


def find_attractors(prober: Prober, values: Any, errors: Any, lasts: States) -> Found:
    """Probe the starts that fit no attractor yet, until that finds no more."""
    means = Means.of(values, errors, _DIGITS_OF_STARTS)
    fits, is_untried, idle = Fits(means), np.isfinite(means.values).all(axis=1), 0
    attractors: list[Attractor] = []
    for _ in range(_MOST_ROUNDS):
        places = np.flatnonzero(is_untried & (fits.labels < 0))
        if not len(places) or idle == _IDLE_ROUNDS:
            break
        probes = varied(means, places, _PROBES)
        if (new := prober.probe_once(lasts[probes], attractors)) is None:
            return Found([], fits.labels, keeps_volume=True)
        for attractor in new:
            fits.add(attractor.means)
        attractors, idle = attractors + new, 0 if new else idle + 1
        # A full round may have had no room for some of its probes.
        is_untried[probes] = len(new) == _CANDIDATES
    return Found(attractors, fits.labels)

"""A fold is the sink that carries a memory from step to step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Int, PyTree

from .._base.xp import choose
from .recorder import Recorder


class Fold(NamedTuple):
    """This sink sets memory = update(memory, observation), and records `shown(memory)`."""

    update: Callable[[PyTree, PyTree], PyTree]
    initial: PyTree
    idle: PyTree
    """This observation is safe to compute with. It stands in for the steps outside the run."""
    steps: Int[Array, ""]
    history: Recorder
    shown: Callable[[PyTree], PyTree]

    def _scan(self, memory: PyTree, series: PyTree, t: Array) -> tuple[PyTree, PyTree]:
        def step(memory: PyTree, item: Any) -> tuple[PyTree, PyTree]:
            seen, t = item
            counts = (t >= 0) & (t < self.steps)
            memory = choose(counts, self.update(memory, choose(counts, seen, self.idle)), memory)
            return memory, self.shown(memory)

        return jax.lax.scan(step, memory, (series, t))

    def start(self, series: PyTree[jax.ShapeDtypeStruct]) -> PyTree:
        length, shown = jax.tree.leaves(series)[0].shape[0], self.shown(self.initial)
        chunk = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((length, *leaf.shape), leaf.dtype), shown
        )
        return self.initial, self.history.start(chunk)

    def add(self, total: PyTree, series: PyTree, t: Int[Array, " chunk"]) -> PyTree:
        memory, history = self._scan(total[0], series, t)
        return memory, self.history.add(total[1], history, t)

    def finish(self, total: PyTree) -> tuple[PyTree, PyTree]:
        return total[0], self.history.finish(total[1])

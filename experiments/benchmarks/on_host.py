"""A model in NumPy.

The time is for each call that a `simulator` makes of the model, beside calls from a plain loop.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import jaxlyap as jl

from .timing import Case, Job


class _Henon:
    calls = 0

    def __call__(self, x: Any, p: Any) -> Any:
        self.calls += 1
        return np.array([1 - p["a"] * x[0] ** 2 + x[1], p["b"] * x[0]])

    def jacobian(self, x: Any, p: Any) -> Any:
        self.calls += 1
        return np.array([[-2 * p["a"] * x[0], 1], [p["b"], 0]])


def cases() -> Iterator[Case]:
    model, p, x0, calls = _Henon(), {"a": 1.4, "b": 0.3}, np.array([0.1, 0.1]), 100_000

    def alone() -> None:
        x = x0
        for _ in range(calls):
            x = model(x, p)

    for name, jacobian in (("by differences", None), ("with its Jacobian", model.jacobian)):
        simulator = jl.simulator(model, jacobian=jacobian, on_host=True)
        run, model.calls = partial(jl.spectrum, simulator, x0, p, steps=1e4, progress=False), 0
        run()
        peers = {"the model alone": Job(alone, calls, lambda _: None)}
        yield Case(f"Hénon {name}", Job(run, model.calls), partial(dict, peers), "call")

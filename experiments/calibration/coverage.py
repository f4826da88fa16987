"""How often the truth lies within two and five errors.

Each family has 256 orbits, and the top exponent is judged. `spectrum` runs for 1e5 steps, or 2e4
for flows and 1e6 for float32 Hénon. `estimate` covers a decade of tolerances with `max_steps=1e7`.
Both have a transient of 1000. The truth is exact, or from a transfer operator, or from an
independent program that runs about 100 times as long.

The shares are of the `ok` results. The *size* is 1 over the root mean square of miss / error.
Ideally it is 1, and above that the errors are too wide. A size far under 1 beside a good share
comes from one or two orbits that miss by very many errors, such as a start beside a barely unstable
fixed point. The method was tuned on the families marked †. On another CPU a share moves by a few
points.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxlyap as jl

from ..report import Report, launch
from .families import ORBITS, TUNED_ON, Family, Flow, families

_ANALYSES = ("spectrum", "estimate")
_TRANSIENT, _MOST_STEPS = 1000, 1e7
_BLUR_OF_TRUTH = 1e-9
"""A long run on a periodic orbit knows its exponent only to within this."""
_LEAST_NOISE = 3e-6
"""A smaller error is that of a regular orbit among chaotic ones, and is left out of the size."""


@functools.cache
def compiled(analysis: str, f: Any, steps: float) -> Any:
    f = f.for_jaxlyap() if isinstance(f, Flow) else f

    def run(x0: Any, p: Any, tol: Any) -> Any:
        if analysis == "spectrum":
            found: Any = jl.spectrum(f, x0, p, steps=steps, transient=_TRANSIENT, k=1)
        else:
            found = jl.estimate(f, x0, p, tol=tol, max_steps=_MOST_STEPS, transient=_TRANSIENT, k=1)
        return found.exponents[0], found.error[0], found.status

    return jax.jit(jax.vmap(run))


def results(analysis: str, family: Family) -> Any:
    tolerances = family.tol * np.geomspace(1, 0.1, ORBITS)
    run = compiled(analysis, family.f, family.steps if analysis == "spectrum" else 0)
    return run(*(part.astype(family.dtype) for part in (family.x0, family.p, tolerances)))


def judged(analysis: str, family: Family, truth: np.ndarray) -> tuple[str, bool]:
    value, error, status = results(analysis, family)
    is_ok, value, error = np.asarray(status == "ok"), np.asarray(value), np.asarray(error)
    if not is_ok.any():
        return "none ok", not family.is_ordinary and analysis == "estimate"
    miss, error = abs(value - truth)[is_ok], error[is_ok]
    blur = 0 if family.exact is not None else _BLUR_OF_TRUTH
    two, five = (100 * np.mean(miss <= errors * error + blur) for errors in (2, 5))
    # Orbits have errors of their own sizes, so each miss is taken over its error.
    is_noisy = error > (0 if family.exact is not None else _LEAST_NOISE)
    ratio = 1 / np.sqrt(np.mean((miss / error)[is_noisy] ** 2))
    flagged = 100 * (1 - is_ok.mean())
    holds = two >= 80 and five >= 97 and (flagged < 50 or analysis == "estimate")
    if family.is_ordinary:
        # On a regular orbit the error is meant as a bound.
        is_sharp = 1 / 1.3 <= ratio <= 1.3 or bool(np.all(truth == 0))
        holds = two >= 90 and five >= 99.5 and flagged < 1 and is_sharp
    return f"{two:.1f}, {five:.1f} % | {ratio:.2f} | {flagged:.1f} %", holds


def measured(family: Family) -> tuple[str, bool]:
    truth = family.truth()
    texts, holds = zip(*(judged(name, family, truth) for name in _ANALYSES), strict=True)
    return " | ".join(texts), all(holds)


def main(report: Report) -> None:
    columns = (f"`{name}`: within 2, 5" for name in _ANALYSES)
    report.table("family", "kind", *(part for one in columns for part in (one, "size", "flagged")))
    chosen = families()[: report.size(None, 1)]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for family, row in zip(chosen, pool.map(measured, chosen), strict=True):
            name = family.name + " †" * (family.name in TUNED_ON)
            report.claim(name, "ordinary" if family.is_ordinary else "hard", *row)


if __name__ == "__main__":
    launch(main)

"""Training a network.

Each row is the gradient, by the weights, of a loss on 6 exponents of a driven network of 48 units,
over 150 steps and a batch of 8. The peer is a plain `lax.scan` with `jnp.linalg.qr`. In this table
a ratio is **our time over the plain scan's**, so under 1 we are faster. A first call includes
compiling, and is the median of three. Of later calls, the best of 15 counts.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from .report import dissent, duration, ratio, row, table
from .timing import Case, Job, race

UNITS, K, STEPS, BATCH = 48, 6, 150, 8
_DT, _SUBSTEPS = 0.2, 2
_FIRST_CALLS, _LATER_CALLS = 3, 15
_TOLERANCE = 1e-3
"""The share of its largest entry by which a gradient may differ from the plain scan's."""


def _dense(x: Any, p: Any, u: Any) -> Any:
    return jnp.tanh(p["W"][0] @ x + p["b"][0] + u)


def _gru(x: Any, p: Any, u: Any) -> Any:
    reset, update = (jax.nn.sigmoid(p["W"][i] @ x + p["b"][i] + u) for i in (1, 2))
    return update * x + (1 - update) * jnp.tanh(reset * (p["W"][0] @ x) + p["b"][0] + u)


def _field(t: Any, x: Any, p: Any, u: Any) -> Any:
    return p["W"][1] @ jnp.tanh(p["W"][0] @ x + p["b"][0] + u) - x


def _rk4(x: Any, p: Any, u: Any) -> Any:
    h, slope = _DT / _SUBSTEPS, partial(_field, 0.0, p=p, u=u)

    def substep(_: Any, x: Any) -> Any:
        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        return x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))

    return jax.lax.fori_loop(0, _SUBSTEPS, substep, x)


class Network(NamedTuple):
    system: Any
    """The network as jaxlyap is given it."""
    step: Callable[..., Any]
    """The same step, written out for the plain scan."""
    matrices: int
    dt: float = 1.0


NETWORKS = {
    "a dense network": Network(_dense, _dense, 1),
    "a GRU": Network(_gru, _gru, 3),
    "a neural ODE by RK4": Network(jl.flow(_field, _DT, substeps=_SUBSTEPS), _rk4, 2, _DT),
}


def _by_hand(network: Network, x0: Any, p: Any, inputs: Any) -> Any:
    """The plain scan. It starts from our frame, so that the gradients can be compared."""

    def advance(carry: Any, u: Any) -> Any:
        x, pushed = jax.linearize(lambda x: network.step(x, p, u), carry[0])
        Q, R = jnp.linalg.qr(jax.vmap(pushed, 1, 1)(carry[1]))
        return (x, Q), jnp.log(abs(jnp.diagonal(R)))

    frame = jl.core.init(network.system, x0, p, k=K).frame
    stretches = jax.lax.scan(advance, (x0, frame), inputs)[1]
    return stretches.mean(axis=0) / network.dt


def _by_core(network: Network, x0: Any, p: Any, inputs: Any) -> Any:
    settings = {"steps": STEPS, "k": K, "inputs": inputs, "weight": "uniform"}
    return jl.core.exponents(network.system, x0, p, **settings)


def _by_spectrum(network: Network, x0: Any, p: Any, inputs: Any) -> Any:
    settings = {"steps": STEPS, "k": K, "inputs": inputs, "weight": "uniform"}
    return jl.spectrum(network.system, x0, p, **settings).exponents


def _job(exponents: Callable[..., Any], network: Network, dtype: Any) -> Job:
    def loss(p: Any, starts: Any, inputs: Any) -> Any:
        return jnp.mean(jax.vmap(partial(exponents, network), (0, None, 0))(starts, p, inputs) ** 2)

    def scaled(gradient: Any) -> Any:
        """Put the entries in one row, so that each is compared."""
        return np.ravel(gradient["W"]) / np.max(abs(gradient["W"]))

    random = np.random.default_rng(0)

    def draw(*shape: int) -> Any:
        return jnp.asarray(random.normal(size=shape), dtype)

    p = {"W": draw(network.matrices, UNITS, UNITS) / UNITS**0.5, "b": draw(network.matrices, UNITS)}
    arguments = p, draw(BATCH, UNITS), draw(BATCH, STEPS, UNITS)
    return Job(partial(jax.jit(jax.grad(loss)), *arguments), 1, scaled, _TOLERANCE)


def _rows() -> Iterator[tuple[str, Network, Any]]:
    for name, network in NETWORKS.items():
        for dtype in ("float64", "float32"):
            yield f"{name}, {dtype}", network, dtype


def _first_call(make: Callable[[], Job]) -> float:
    """Time a call that has nothing traced or compiled to go on."""
    job = make()
    jax.clear_caches()
    started = time.perf_counter()
    jax.block_until_ready(job.run())
    return time.perf_counter() - started


def cases() -> Iterator[Case]:
    for name, network, dtype in _rows():
        yield Case(f"{name}, `spectrum`", _job(_by_spectrum, network, dtype), unit="call")


def main(title: str) -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    columns = "`core`, first call", "`core`, later ones", "`spectrum`, later ones"
    table(
        title,
        "case",
        "the plain scan, first and later",
        *(f"{c}, as time over its" for c in columns),
    )
    ways = {"by hand": _by_hand, "core": _by_core, "spectrum": _by_spectrum}
    for name, network, dtype in _rows():
        makers = {way: partial(_job, how, network, dtype) for way, how in ways.items()}
        laps = [
            [_first_call(makers[way]) for way in ("by hand", "core")] for _ in range(_FIRST_CALLS)
        ]
        first, ours = np.median(laps, axis=0)
        runs = race({way: make() for way, make in makers.items()}, _LATER_CALLS)
        later, answer = runs.pop("by hand")
        cells = [
            ratio(seconds / later) + dissent(name, way, gradient, answer, _TOLERANCE)
            for way, (seconds, gradient) in runs.items()
        ]
        row(name, f"{duration(first)}; {duration(later)}", ratio(ours / first), *cells)

"""The dimension of u_t + u u_x + u_xx + u_xxxx = 0 against the length L of a periodic domain.

Edson, Bunder, Mattner and Roberts, ANZIAM J. 61, 270 (2019), found 5.2 at L = 22, and a slope of
0.226 for long domains. The mean of u is conserved, and its zero exponent counts.

At L = 40 the chaos can end within the run, and the error is then very wide. So the slope is fitted
with each length weighted by its error.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..report import Report, launch, panels

_DT, _SLOPE, _AT_22 = 0.1, 0.226, 5.2


def step(length: float, u: jax.Array) -> jax.Array:
    """RK4 in Fourier space, with the linear part solved exactly."""
    q = 2 * np.pi * np.fft.rfftfreq(len(u), length / len(u))
    half, v = np.exp((q**2 - q**4) * _DT / 2), jnp.fft.rfft(u)

    def advected(v: jax.Array) -> jax.Array:
        return -0.5j * _DT * q * jnp.fft.rfft(jnp.fft.irfft(v) ** 2)

    a = advected(v)
    b = advected(half * (v + a / 2))
    c = advected(half * v + b / 2)
    d = advected(half * (half * v + c))
    return jnp.fft.irfft(half * (half * (v + a / 6) + (b + c) / 3) + d / 6)


def dimension(length: int, time: float) -> jl.KaplanYorke:
    u0 = np.random.default_rng(0).normal(0, 0.1, 16 * -(-length // 12))
    settings = {"steps": time / _DT, "transient": 3000, "every": 5, "k": length // 4 + 5}
    system = jl.simulator(partial(step, length), _DT)
    return jl.kaplan_yorke(system, u0 - u0.mean(), **settings, progress=False)


def main(report: Report) -> None:
    lengths = np.array(report.size([22, 40, 60, 80, 100, 120, 140], [22, 100]))
    found = [dimension(int(length), report.size(1e4, 2e3)) for length in lengths]
    sizes, errors = np.array([[one.dimension, one.error] for one in found]).T
    first = f"{sizes[0]:.2f} ± {errors[0]:.2f}"
    is_near = abs(sizes[0] - _AT_22) < 4 * errors[0] + 0.05
    report.claim("dimension at L = 22", f"{_AT_22}", first, is_near)
    slope = np.polyfit(lengths, sizes, 1, w=1 / errors)[0]
    report.claim("its slope by L", f"{_SLOPE}", slope, abs(slope - _SLOPE) < 0.01)

    figure, axes = panels()
    axes.errorbar(lengths, sizes, errors, fmt="o", label="jaxlyap")
    axes.plot(lengths, _AT_22 + _SLOPE * (lengths - 22), label="published slope, from 5.2 at 22")
    axes.set(xlabel="length of the domain", ylabel="Kaplan-Yorke dimension")
    axes.legend()
    report.save(
        figure,
        "kuramoto-sivashinsky",
        "The dimension of the attractor against the length of the domain.",
    )


if __name__ == "__main__":
    launch(main)

"""The discrete Lorenz map at 1000 parameter values in one call, and one orbit to 13 digits."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxlyap as jl

from .report import CIRCLE


def main() -> None:
    nu2 = jnp.linspace(1.83, 1.95, 1000)
    started = time.perf_counter()
    family = jax.vmap(
        lambda value: jl.spectrum(jl.systems.DiscreteLorenz(nu2=value), steps=2e4, transient=4000)
    )(nu2)
    print(f"Orbits: {family.status}, in {time.perf_counter() - started:.1f} s with compilation.")

    figure = Figure(figsize=(7, 4), layout="constrained")
    jl.plot.spectrum(family, nu2, label=r"$\nu_2$", ax=figure.subplots())
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/demo.png", dpi=150)
    print("Saved out/demo.png")

    circle = jl.spectrum(jl.systems.DiscreteLorenz(nu2=1.8785), steps=2e6, transient=4000)
    print("\nThe invariant circle at nu2 = 1.8785")
    print(f"{'jaxlyap':>19} {'error':>7} {'Sander and Meiss':>19}")
    for ours, error, theirs in zip(circle.exponents, circle.error, CIRCLE, strict=True):
        print(f"{ours:19.15f} {error:7.0e} {theirs:19.15f}")


if __name__ == "__main__":
    main()

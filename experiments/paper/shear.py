"""Figure 4: a torus of the volume-preserving map, with the shear weight added."""

import jax.numpy as jnp
import numpy as np

import jaxlyap as jl

from ..report import Report, launch, misses, numbers, one_legend, panels, rate


def main(report: Report) -> None:
    system = jl.systems.VolumePreserving()
    horizons = np.geomspace(800, report.size(1.5e7, 1.5e6), report.size(100, 40))
    means = jl.convergence(
        system, horizons=horizons, observable=lambda x: jnp.cos(2 * jnp.pi * x[0])
    )
    exponents = jl.convergence(system, horizons=horizons, weights=jl.weights.names)
    figure, (left, right) = panels(1, 2)
    jl.plot.convergence(means, float(means.values[1, -1]), ax=left).set_title(r"$\cos 2 \pi x$")
    jl.plot.convergence(exponents, 0, ax=right).set_title(r"$\mu_1$")
    one_legend(figure, (right, left))
    caption = (
        "On the volume-preserving torus, smooth weights speed up a phase-space average (left), "
        "but not the exponent (right). The shear weight does."
    )
    report.save(figure, "shear", caption)

    rotation = jl.rotation_vector(system, steps=1e6).value[:2]
    holds = abs(rotation - np.array([0.544519, 0.411571])) < 5e-7
    report.claim("rotation vector", "0.544519, 0.411571", numbers(rotation, ".14f"), holds)
    floor = misses(means)[1:3, horizons[:-1] >= 3e5].max(axis=1)
    report.claim("error of cos 2πx from T = 3e5: wba, skew", "about rounding", floor, floor < 1e-12)

    late = horizons > 1e4
    errors, T = misses(exponents, 0)[:, late], horizons[late]
    rates = rate(T, errors[1:5])
    report.claim("exponent's rates: wba, skew, left, megno", "-1", rates, abs(rates + 1) < 0.1)
    slope = np.polyfit(np.log(T), T * errors[0], 1)[0]
    report.claim(
        "uniform: slope of T μ against ln T", "1, for ln T / T", slope, abs(slope - 1) < 0.15
    )
    worst = abs(exponents.values[5, horizons >= 1e6]).max()
    report.claim(
        "shear weight, all exponents from T = 1e6", "not in the paper", worst, worst < 1e-10
    )


if __name__ == "__main__":
    launch(main)

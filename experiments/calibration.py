"""How often the truth lies within two reported errors, on chaotic orbits."""

import jax
import numpy as np

import jaxlyap as jl

from .report import Report, launch


def main(report: Report) -> None:
    random, tent, henon = np.random.default_rng(0), jl.systems.SkewTent(0.3), jl.systems.Henon()
    exact = -0.3 * np.log(0.3) - 0.7 * np.log(0.7)
    on_line, in_plane = random.uniform(0.05, 0.95, 400), random.uniform(-0.1, 0.1, (400, 2))
    cases = [
        ("skew tent, T = 2e4", lambda x: jl.spectrum(tent, x, steps=2e4), on_line, exact),
        ("Hénon, T = 2e4", lambda x: jl.spectrum(henon, x, steps=2e4), in_plane, 0.41922),
        ("skew tent, estimate to 2e-3", lambda x: jl.estimate(tent, x, tol=2e-3), on_line, exact),
        ("Hénon, estimate to 2e-3", lambda x: jl.estimate(henon, x, tol=2e-3), in_plane, 0.41922),
    ]
    for name, run, starts, truth in cases:
        result = jax.vmap(run)(starts)
        miss, error = abs(result.exponents[:, 0] - truth), result.error[:, 0]
        covered, ratio = np.mean(miss < 2 * error), np.median(error) / np.mean(miss**2) ** 0.5
        found = f"{100 * covered:.1f} %, median error over true RMS {ratio:.2f}"
        report.claim(name, "88 %, within 1.5x", found, covered >= 0.88 and 1 / 1.5 < ratio < 1.5)


if __name__ == "__main__":
    launch(main)

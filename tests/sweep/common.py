"""What the tests of sweeps share."""

import numpy as np

import jaxlyap as jl
from jaxlyap._sweep import kernel

from ..models import HENON, henon


def fixed_point_exponents(a, b):
    """Of the Hénon map, for parameters at which its fixed point is stable."""
    ax = (b - 1 + np.sqrt((1 - b) ** 2 + 4 * a)) / 2
    top = np.log(ax + np.sqrt(ax**2 + b))
    return np.stack([top, np.log(b) - top], axis=-1)


def plane(a, b, steps=300):
    over = {"a": a, "b": b}
    return jl.sweep(henon, [0.1, 0.1], HENON, over=over, steps=steps, transient=500)


def run(store, f=henon, **changes):
    settings = {
        "over": {"a": np.linspace(1, 1.5, 700)},
        "x0": [0.1, 0.1],
        "params": HENON,
        "steps": 200,
    }
    return jl.sweep(f, store=store, **settings | changes)


def count_tiles(monkeypatch):
    """Collects how many tiles each job finishes."""
    tiles, work = [], kernel.Kernel.work

    def counting(self, job, device):
        outcome = work(self, job, device)
        tiles.append(-(-outcome.points // self.tile))
        return outcome

    monkeypatch.setattr(kernel.Kernel, "work", counting)
    return tiles

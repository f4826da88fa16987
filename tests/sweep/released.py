"""The sweeps behind `tests/data`, which releases wrote under jax 0.10.2.

The folder `released` is from commit 712a6a9, and `73d336a` is from that commit. `NAME.nc` is
finished. `unfinished-NAME.nc.parts` lacks the points from 64 on. `paused.nc.parts` was killed with
some orbits in mid-run.
"""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxlyap as jl


def decay(t, x, p):
    return -p["rate"] * x + jnp.cos(t)


def spiral(t, x, p):
    return [x[1] - p["rate"] * x[0], -x[0] - p["rate"] * x[1]]


def scaled(x, p):
    return p["rate"] * jnp.tanh(p["W"] @ x)


def driven(x, p, u):
    return p["rate"] * x + u


@dataclasses.dataclass
class Settings:
    rate: float
    size: int


def first_image(f, x0, params):
    return {"image": f(x0, params)}


PAUSED = {
    "f": lambda x, p: p * x * (1 - x),
    "x0": 0.3,
    "params": 2.5,
    "over": {"params": np.linspace(2.1, 2.9, 192)},
    "steps": 2_000_000,
    "transient": 1000,
}


def sweeps():
    few, rate = {"over": {"rate": [0.5, 0.7]}, "steps": 20}, {"rate": 1.0}
    solver = {"solver": diffrax.Tsit5(), "stepsize_controller": diffrax.PIDController(1e-8, 1e-8)}
    return {
        "computed": {
            "f": scaled,
            "x0": np.zeros(6),
            "params": rate | {"W": jax.random.normal(jax.random.key(0), (6, 6)) / 4},
            "over": {"rate": jnp.logspace(-3, -0.1, 100)},
            "steps": 50,
            "k": 2,
        },
        "rk4": few | {"f": jl.flow(decay, 0.5, substeps=5), "x0": 1.0, "params": rate},
        "adaptive": few | {"f": jl.flow(decay, 0.5), "x0": 1.0, "params": rate},
        "solver": few | {"f": jl.flow(decay, 0.5, **solver), "x0": 1.0, "params": rate},
        "section": few | {"f": jl.poincare(spiral, lambda x: x[1]), "x0": [1, 0], "params": rate},
        "delay": {
            "f": jl.delay(jl.systems.MackeyGlass(), 5.0, intervals=16),
            "over": {"beta": [0.15, 0.2]},
            "steps": 20,
        },
        "average": few
        | {"f": driven, "x0": 1.0, "params": rate, "analysis": "birkhoff_average"}
        | {"inputs": np.arange(20.0), "observable": jnp.cos, "weight": lambda tau: 1 - tau},
        "custom": {
            "f": lambda x, p: p.rate * x * p.size,
            "x0": 1.0,
            "params": Settings(0.5, 3),
            "over": few["over"],
            "analysis": first_image,
        },
    }

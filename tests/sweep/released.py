"""The sweeps behind `tests/data`, which releases wrote under jax 0.10.2.

The folder `released` is from commit 712a6a9, and each other one is named after its commit.
`NAME.nc` is finished. `unfinished-NAME.nc.parts` lacks the points from 64 on. `paused.nc.parts` was
killed with some orbits in mid-run.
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


def shrink(x, p):
    return p["rate"] * x


def slope_of_shrink(x, p):
    return p["rate"]


def jolted(x, p, key):
    return p["rate"] * x + jax.random.normal(key)


def spring(x, p):
    return (x[1] ** 2 + p["rate"] * x[0] ** 2) / 2


def lagged(t, x, past, p):
    return -p["rate"] * past.mean()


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
    line, key = few | {"x0": 1.0, "params": rate}, jax.random.key(0)
    reset = jl.Event(lambda t, x, p: x - 0.5, lambda t, x, p: x + 0.5, direction=-1)
    return {
        "events": line | {"f": jl.flow(decay, 0.5, events=[reset], max_steps=99, t0=0.25)},
        "following_dt": line | {"f": jl.flow(decay, lambda p: 1 / p["rate"], substeps=20)},
        "hamiltonian": line | {"f": jl.hamiltonian(spring, 0.5, substeps=2), "x0": [1, 0]},
        "random": line | {"f": jl.random_map(jolted, key)},
        "sde": line | {"f": jl.sde(decay, lambda t, x, p: 0.1, 0.1, key=key, substeps=2)},
        "delays": line | {"f": jl.delay(lagged, [0.5, 1.0], intervals=16)},
        "simulator": line | {"f": jl.simulator(shrink, 0.5)},
        "jacobian": line | {"f": jl.simulator(shrink, 0.5, jacobian=slope_of_shrink)},
        "host": line | {"f": jl.simulator(shrink, on_host=True)},
        "catalogue": {
            "f": jl.systems.Lorenz63(),
            "over": {"rho": [0.5, 2.0]},
            "steps": 20,
            "weight": jl.weights.Bump(2.0),
        },
        "classify": line | {"f": shrink, "analysis": "classify", "steps": 2000},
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

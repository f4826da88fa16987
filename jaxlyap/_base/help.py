"""The arguments that many functions share, described once and shown by `help()` on each."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., Any])

_SHARED = {
    "f": "The map, written with jax.numpy. It is called as `f(x)` or `f(x, params)`, with the "
    "step's input last if there are `inputs`. It may also come from `jaxlyap.systems`, `flow`, "
    "`poincare`, `hamiltonian`, `sde`, `random_map` or `delay`.",
    "x0": "One initial state: a number, a list, an array or a pytree. Defaults to `f.x0`.",
    "params": "Any pytree, such as a dict of numbers. It is handed to `f`.",
    "steps": "How many steps of `f` to average over, after the transient. 1e6 will do for 1000000.",
    "transient": "How many steps to discard first, while the orbit settles on its attractor.",
    "weight": 'How much each step counts in the average: a name ("wba", the smooth bump; '
    '"uniform"; "shear"; ...), a `jaxlyap.weights` object or a function g(tau) on (0, 1). A list '
    "of them adds a leading axis to the result, from the same orbit.",
    "k": "How many of the largest exponents to compute. Defaults to all.",
    "inputs": "A drive or noise: a pytree with a leading axis of `transient + steps`, of which `f` "
    "gets one entry at each step.",
    "check_jacobian": "Whether to check the Jacobian against nearby orbits, which may give the "
    "status `misleading_jacobian` or `unfollowed_jump`.",
    "history": "Whether to keep the value after every step.",
    "progress": "Whether to show progress. By default a bar appears after a second or two; or if "
    "stderr is no terminal, a line each minute.",
    "vector_field": "`vector_field(t, x, params)`, which returns dx/dt. `params` may be left out "
    "if there are none.",
    "dt": "The time that one step of the map advances.",
    "solver": "A Diffrax solver, such as `diffrax.Kvaerno5()` for a stiff system. Diffrax follows "
    "neither switches nor events.",
    "stepsize_controller": "A Diffrax controller, such as `PIDController(rtol=1e-8, atol=1e-8)`. "
    "By default its tolerance is 1e-13, or 1e-7 for an implicit solver.",
    "tol": "The relative error that each adaptive step may make, which shows in `.error`. For a "
    "chart, 1e-6 is enough. The default is also the tightest: 5e-13, or 1e-5 in float32.",
    "ax": "The Matplotlib Axes to draw on. By default a new figure is made.",
}


def with_shared_arguments(function: Documented) -> Documented:
    """Complete the docstring's `Args:`, in the order of the signature. Its own entries win."""
    if function.__doc__ is None:  # Python was started with -OO.
        return function
    before, returns = inspect.cleandoc(function.__doc__).split("\n\nReturns:\n")
    summary, _, listed = before.partition("\n\nArgs:\n")
    own = dict(re.findall(r"^    \**(\w+): (.*(?:\n        .*)*)", listed, re.MULTILINE))
    entries = []
    for name, parameter in inspect.signature(function).parameters.items():
        stars = "**" * (parameter.kind is parameter.VAR_KEYWORD)
        entry = f"    {stars}{name}: {' '.join((_SHARED | own)[name].split())}"
        entries.append(textwrap.fill(entry, 92, subsequent_indent=8 * " ", break_on_hyphens=False))
    function.__doc__ = "\n".join([summary, "\nArgs:", *entries, "\nReturns:", returns])
    return function

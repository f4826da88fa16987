"""This module warns of derivatives that autodiff gets wrong, but only if one is taken."""

from typing import TypeVar

from .._backend.caution import may_be_differentiated, warning_if_differentiated
from .._dynamics.problem import Problem

Output = TypeVar("Output")

_KINKS_ARE_UNSEEN = (
    "The Jacobian of `f` may jump at a kink or a switch, such as that of a ReLU. A change of a "
    "parameter carries some of the orbit's states across it, and autodiff does not see that. So "
    "unless the orbit is a short cycle, this derivative of the exponents is wrong, and may be "
    "zero. Use jaxlyap.sensitivity; or round the kink off, as in softplus(x / width) * width for "
    "relu(x); or give an ODE to jaxlyap.flow directly, with neither `substeps` nor `solver`."
)
_JUMPS_ARE_UNSEEN = (
    "This average reads the state once in each `dt`, and the flow has switches or events. If a "
    "parameter changes when they come, autodiff does not see them pass from one step to the next, "
    "and the derivative is wrong. Add a coordinate q with dq/dt = observable(x), and differentiate "
    "its jaxlyap.rotation_vector instead."
)


def warning_of_kinks(exponents: Output, problem: Problem) -> Output:
    """Return a result that holds exponents. Its derivative warns if the Jacobian may jump."""
    if problem.k and may_be_differentiated(exponents) and problem.findings.hides_crossings:
        return warning_if_differentiated(exponents, _KINKS_ARE_UNSEEN)
    return exponents


def warning_of_jumps(average: Output, problem: Problem) -> Output:
    """Return the average of an observable. Its derivative warns if the flow has jumps."""
    if may_be_differentiated(average) and problem.follows_jumps:
        return warning_if_differentiated(average, _JUMPS_ARE_UNSEEN)
    return average

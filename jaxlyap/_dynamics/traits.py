"""All that the rest of the package may know about a kind of dynamics."""

import dataclasses
from typing import Literal, NamedTuple

import jax


class Traits(NamedTuple):
    """What a stepper declares about itself. The defaults are right for any deterministic map."""

    # What a step is.
    is_map: bool = True
    """Whether a step is exact, and not an integrator's approximation to a differential equation."""
    is_flow: bool = False
    """Whether a step is a fixed time of an ODE or an SDE, so that it can be timed or shortened."""
    has_velocity: bool = False
    """Whether the local rule gives dx/dt, and not the next state."""
    has_history: bool = False
    """Whether the state is a stretch of the past, held on a grid."""
    has_events: bool = False
    """Whether the state may be reset within a step."""
    has_energy: bool = False
    """Whether the system conserves an energy that the stepper can compute."""
    is_random: bool = False
    """Whether a step draws noise from a key of the stepper's own."""
    takes_time: bool = False
    """Whether a step stands for a stretch of time, and is not a mere iteration."""
    reads_clock: bool | None = None
    """Whether a map's step depends on its number. If this is None, a trace decides."""
    wraps_a_stepper: bool = False
    """Whether the user's function calls a flow or a random map."""
    wraps_noise: bool = False
    """Whether any of the systems that the user's function calls is random."""
    must_repeat: bool = False
    """Whether the times of those calls are unknown, so that all steps must be alike."""
    constraints: int = 0
    """How many fewer exponents the system has than coordinates."""
    default_k: int | None = None
    """How many exponents to compute unless the user says. If this is None, all of them are."""

    # How a step is integrated.
    substeps: int | None = None
    """How many equal steps the integrator takes within one, if its steps are equal."""
    reports_its_error: bool = False
    """Whether the noise of a step covers the error of its stretches, as with adaptive steps."""
    drains_energy: bool = False
    """Whether the steps are RK4's or have a `tol`, and so slowly drain a conservative system."""
    follows_switches: bool = False
    """Whether the integrator stops at each switch of the field, or else reports it."""
    sees_any_jump: bool = False
    """Whether even a jump that the trace does not show is sure to be noticed."""
    can_time_moves: bool = True
    """Whether a timed step can record when the state moved, as well as when the vectors grew."""

    # How the tangent vectors are carried.
    tangents: Literal["autodiff", "by hand", "differences"] = "autodiff"
    """Where the products with the Jacobian come from."""
    is_reversed: bool = False
    """Whether those products are made of reverse passes, for want of a forward rule."""
    only_multiplies: bool = False
    """Whether a step multiplies the frame by the Jacobian, and adds nothing to the growth."""
    factors_its_frame: bool = False
    """Whether a step ends with the frame orthonormal."""

    # What a step costs.
    is_one_formula: bool = False
    """Whether a step has no loop of ours in it, so that several can be fused."""
    evaluations: float = 1000
    """How often a step calls the user's functions. The default is a generous guess."""
    is_on_host: bool = False
    """Whether Python takes the steps."""

    @property
    def is_ode(self) -> bool:
        """Whether a step is a fixed time of a differential equation with no noise."""
        return self.is_flow and not self.is_random

    @property
    def has_noise(self) -> bool:
        """Whether the system is random, or calls one that is."""
        return self.is_random or self.wraps_noise

    @property
    def has_forward_mode(self) -> bool:
        """Whether a step can be differentiated by the parameters in forward mode."""
        return not (self.is_reversed or self.is_on_host or self.tangents == "differences")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Findings:
    """What a reading of the traces of the user's functions shows. It is made only when needed."""

    is_forced: bool
    """Whether the equations read the time, or the number of the step."""
    follows_jumps: bool
    """Whether a step of a fixed time stops for each switch or event within it."""
    hides_crossings: bool
    """Whether the Jacobian jumps somewhere, with nothing to time the orbit's passage there."""

    @property
    def is_smooth_and_autonomous(self) -> bool:
        return not (self.is_forced or self.follows_jumps or self.hides_crossings)

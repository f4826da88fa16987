"""Named outcomes that survive `jit` and `vmap`."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from . import xp
from .checks import is_traced, unknown


class Label(eqx.Module):
    """An integer array that prints as words and compares with them: `label == "ok"`."""

    code: Int[Array, "*batch"]
    """These are the integer codes, which are what a store holds."""
    meanings: ClassVar[dict[str, str]]
    """This maps each name to its meaning. A name's position is its code, and codes are stored in
    files, so a release only ever appends to it."""

    @classmethod
    def code_of(cls, name: str) -> int:
        """Return the integer code of a name."""
        if name not in cls.meanings:
            raise unknown(cls.__name__.lower(), name, cls.meanings)
        return list(cls.meanings).index(name)

    @classmethod
    def _first(cls, otherwise: "str | Self", **cases: Bool[ArrayLike, "..."]) -> Self:
        """The first of `cases` that holds."""
        code = cls.code_of(otherwise) if isinstance(otherwise, str) else otherwise.code
        chosen = xp.asarray(code, np.int8)
        for name, holds in reversed(cases.items()):
            chosen = xp.where(holds, np.int8(cls.code_of(name)), chosen)
        return cls(chosen)

    @property
    def name(self) -> Any:
        """This is the name as a string, or an array of names for a batch."""
        names = np.array(list(self.meanings))[np.asarray(self.code)]
        return names if names.ndim else str(names)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.code.shape

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, str):
            other = self.code_of(other)
        return self.code == (other.code if isinstance(other, Label) else other)

    def __ne__(self, other: Any) -> Any:
        return xp.logical_not(self == other)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.code[index])

    def __len__(self) -> int:
        return len(self.code)

    def __iter__(self) -> Any:
        return (self[i] for i in range(len(self)))

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype=dtype)

    def __repr__(self) -> str:
        if is_traced(self.code) or not hasattr(self.code, "__array__"):
            return f"{type(self).__name__}({self.code!r})"
        if self.code.ndim == 0:
            sentence = self.meanings[self.name]
            return f"{self.name}: {sentence}" if sentence else self.name
        names, counts = np.unique(self.name, return_counts=True)
        return ", ".join(f"{number} {name}" for name, number in zip(names, counts, strict=True))


class Status(Label):
    """What became of an orbit. Print it for the remedy, or test it: `status == "escaped"`."""

    meanings: ClassVar[dict[str, str]] = {
        "ok": "",
        "escaped": "the orbit escaped to infinity. Start inside the basin of an attractor, or "
        "change the parameters; for a flow, also try more substeps or intervals.",
        "nan": "the state became NaN. Check x0 and the parameters, and look in the map for a "
        "root or logarithm of a negative number, or for 0/0.",
        "bad_jacobian": "the state is finite but its Jacobian is NaN or overflows. Look for a "
        "point where the map has no derivative, such as sqrt or a norm at 0, also in the unused "
        "branch of a jnp.where.",
        "bad_observable": "the observable was NaN or infinite somewhere on the orbit.",
        "bad_weight": "a weight is not finite or sums to zero. Check its parameters, or run "
        "more steps.",
        "solver_failed": "the integrator ran out of steps, or its step size collapsed. If the "
        "system is stiff, give an implicit solver: solver=diffrax.Kvaerno5(). Else shorten dt or "
        "raise max_steps; the solution may also blow up, or leave the field's domain.",
        "no_crossing": "the orbit did not come back to the section, and may have come to rest. "
        "Raise max_time, or check the section and its direction.",
        "singular": "a step was singular to working precision, and this analysis needs every "
        "direction. Lower k, or use float64.",
        "ill_conditioned": "a step was singular to working precision, so the exponents shown as "
        "-inf with an infinite error are unresolved; the others stand. Lower k or `every`, "
        "split the map into shorter steps, or use float64. With differences, also make the model "
        "more accurate, or give its Jacobian.",
        "ambiguous_wrap": "the displacement of a coordinate cannot be unwrapped. Give its true "
        "`period` (0 if it is no angle), or write the map without the modulus.",
        "tol_not_met": "the error is still above `tol`, or no later stretch has confirmed it; the "
        "values and their errors stand. Raise max_steps or tol.",
        "not_smooth": "the exponents are not smooth across the ensemble (a periodic window, a "
        "crisis or escaping members), so the gradient is only a trend over `radius`. Try a "
        "smaller radius.",
        "not_converged": "autodiff does not converge on this orbit, or may miss a moving jump. Run "
        'more steps if it is regular, or use method="auto".',
        "incomplete": "the exponents given sum to more than zero, so the value is only a lower "
        "bound. Raise k.",
        "chatter": "switches or events come infinitely often in a finite time, as when a ball "
        "comes to rest. End the run before that, or model the contact, as by a stiff spring.",
        "multiple_sliding": "the orbit slides on two switching surfaces at once, where the field "
        "does not decide the motion. Smooth one of them, as in tanh(v / width) for sign(v).",
        "unfollowed_jump": "the tangent vectors missed a jump in the field: one in a delay, noisy "
        "or Hamiltonian system, under `solver=`, or hidden in a loop or a formula such as "
        "v / norm(v). Use jaxlyap.flow with its own integrator and a plain jnp.where, or smooth "
        "the jump, as in tanh(v / width), with steps short enough to resolve it. If the field "
        "solves an equation by bisection, give that an implicit derivative: jax.lax.custom_root.",
        "too_coarse": "the integrator's own error has changed the energy, or made chaos that the "
        "system does not have. Raise `intervals` for a delay equation, or else `substeps`. For a "
        "conservative system use jaxlyap.hamiltonian, or leave `substeps` out. If adaptive steps "
        "fail at a close encounter, regularise the equations or soften the force.",
        "collapsed": "a chaotic orbit landed exactly on a short unstable cycle, which says nothing "
        "of its attractor. Use float64 or another x0. Slopes such as 2 use up a float's digits: "
        "add noise of 1e-15 with jaxlyap.random_map.",
        "not_stationary": "the orbit is changing its nature, as when a chaotic transient ends or "
        "it creeps away from a neutral point, so the exponents depend on when they are measured. "
        "Raise `transient`.",
        "misleading_jacobian": "nearby orbits do not do what the Jacobian says, so the values are "
        "those of the Jacobian and probably not of your system. If you wrote it by hand, look for "
        "a slip, or have the simulator take differences. If the map takes a small time "
        "step and then resets or switches, write it as a jaxlyap.flow, with an Event for the "
        "reset. If it solves an equation by bisection or reads a table, give that a derivative, "
        "as by jax.lax.custom_root or jnp.interp. If it holds an adaptive ODE solver, give the "
        "field to jaxlyap.flow. To accept the Jacobian as it is, pass check_jacobian=False.",
        "simultaneous_crossings": "the orbit meets two surfaces at one instant, and nearby orbits "
        "differ by which comes first, so it has no Jacobian. Smooth one of the switches, as in "
        "tanh(v / width), or let a spike act through a variable of its own, such as a synapse.",
        "no_cycle": "no periodic orbit was found from this guess. Start closer to it, check "
        "`period`, or follow it from parameters where it is known, by a sweep's `continuation`.",
        "rest_point": "the search for a periodic orbit ended on a point of rest. Start closer to "
        "the orbit, with a better guess of `period`.",
        "shorter_period": "the orbit that was found closes sooner, and goes round several times "
        "in `period`. Its exponents stand. Lower `period`, or start closer to the one you meant.",
        "uneven_forcing": "the forcing does not repeat after `period` steps, so no orbit does. "
        "Make `dt` one period of the forcing, to full precision.",
    }

    def _or(self, **cases: Bool[ArrayLike, "..."]) -> "Status":
        """This status, or where it is ok, the first of `cases` that holds."""
        return Status(xp.where(self.code == 0, Status._first("ok", **cases).code, self.code))

    @property
    def _failed(self) -> Bool[Array, "*batch"]:
        """True where nothing of the result can be used."""
        usable = (
            "ok",
            "ill_conditioned",
            "ambiguous_wrap",
            "tol_not_met",
            "not_smooth",
            "not_converged",
            "incomplete",
            "not_stationary",
            "misleading_jacobian",
            "shorter_period",
        )
        codes = np.array(list(map(self.code_of, usable)), self.code.dtype)
        return xp.all(self.code[..., None] != codes.reshape((1,) * self.code.ndim + (-1,)), -1)


def unless_failed(status: Status, tree: PyTree) -> PyTree:
    """NaN in place of every number of a failed orbit."""
    return jax.tree.map(lambda leaf: xp.where(status._failed, np.nan, leaf), tree)

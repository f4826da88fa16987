"""The signature of everything public. `python -m tests.signatures` prints them for a release."""

import dataclasses
import inspect
import json

import jaxlyap as jl


def _default(parameter):
    value = parameter.default
    return None if value is parameter.empty else getattr(value, "__name__", repr(value))


def arguments_of(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, _default(p)] for p in parameters if not p.name.startswith("_")]


def _members(kind):
    """Each public field, property and method that the package itself gives a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("jaxlyap")]
    names = {name for base in own for name in vars(base)}
    names |= {field.name for field in getattr(kind, "__dataclass_fields__", {}).values()}
    for name in sorted(names):
        if name == "__call__" or not name.startswith("_"):
            member = getattr(kind, name, None)
            yield name, arguments_of(member) if inspect.isroutine(member) else []


def signatures():
    """From each dotted name to its arguments, as their names, kinds and defaults."""
    found = {}
    for module in (jl, jl.core, jl.weights, jl.systems, jl.plot):
        prefix = f"{module.__name__}.".removeprefix("jaxlyap.")
        for name in module.__all__:
            member = getattr(module, name)
            is_made_by_users = dataclasses.is_dataclass(member) or inspect.isfunction(member)
            found[prefix + name] = arguments_of(member) if is_made_by_users else []
            if inspect.isclass(member):
                found |= {f"{prefix}{name}.{own}": kept for own, kept in _members(member)}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(kept)}" for name, kept in signatures().items())
    print("{\n" + ",\n".join(lines) + "\n}")

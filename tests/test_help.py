"""`help()` is complete, and its examples are true."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import pytest

import jaxlyap as jl

from .reference import (
    python,
)

PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("jaxlyap."): getattr(module, name)
    for module in (jl, jl.core, jl.weights, jl.plot, jl.systems)
    for name in module.__all__
}
FUNCTIONS = [name for name, member in PUBLIC.items() if inspect.isfunction(member)] + ["Event"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_argument_and_the_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    listed = re.search(r"\nArgs:\n(.*?)\n\n", text, re.DOTALL)[1]
    described = re.findall(r"^    \**(\w+): \S", listed, re.MULTILINE)
    assert described == list(inspect.signature(PUBLIC[name]).parameters)
    assert "\nReturns:\n" in text or name == "Event"


def test_every_class_says_what_it_is():
    classes = {name: member for name, member in PUBLIC.items() if inspect.isclass(member)}
    assert [name for name, c in classes.items() if (c.__doc__ or name).startswith(name + "(")] == []


@pytest.mark.parametrize("name", FUNCTIONS)
def test_example(name):
    names = {"jl": jl, "jax": jax, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert tried and not failed


@pytest.mark.slow
def test_the_package_imports_without_docstrings():
    assert (
        python("import jaxlyap; print(jaxlyap.spectrum.__doc__)", PYTHONOPTIMIZE="2").stdout
        == "None\n"
    )

import ast
import re
import warnings

import jax

import jaxlyap as jl
from jaxlyap._backend import xla
from jaxlyap._base import internals

from ..reference import (
    ROOT,
)


def test_a_newer_jax_gets_one_warning(monkeypatch):
    monkeypatch.setattr(internals, "NEWEST_TESTED", (0, 9))
    xla.warn_once.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            jl.orbit(abs, 1.0, steps=2)
    (warning,) = caught
    assert f"tested up to jax 0.9, not {jax.__version__}" in str(warning.message)


def test_only_one_file_names_the_insides_of_jax():
    unpromised = re.compile(r"jax\.(_src|core|extend|interpreters)|(equinox|eqx)\.internal")

    def names(node):
        if isinstance(node, ast.ImportFrom):
            return [f"{node.module}.{alias.name}" for alias in node.names]
        return [ast.unparse(node)] if isinstance(node, ast.alias | ast.Attribute) else []

    def names_one(path):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        return any(unpromised.match(name) for node in nodes for name in names(node))

    assert [path.name for path in ROOT.glob("jaxlyap/**/*.py") if names_one(path)] == [
        "internals.py"
    ]

"""Naming one number or array inside a user's pytrees: `nu2`, `layer.weight`, `x0[1]`."""

import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .checks import unknown


class Target(NamedTuple):
    leaf: int
    """The position among the tree's leaves."""
    element: tuple[int, ...]
    """Within that leaf; empty for all of it."""

    def shape(self, tree: PyTree) -> tuple[int, ...]:
        return np.shape(jax.tree.leaves(tree)[self.leaf])[len(self.element) :]

    def replace(self, tree: PyTree, value: ArrayLike) -> PyTree:
        leaves, structure = jax.tree.flatten(tree)
        if self.element:
            old = jnp.asarray(leaves[self.leaf])
            value = old.astype(jnp.result_type(old, value)).at[self.element].set(value)
        leaves[self.leaf] = value
        return jax.tree.unflatten(structure, leaves)


def _keys(path: Any) -> tuple[str, ...]:
    keys = (jax.tree_util.keystr((key,), simple=True) for key in path)
    return tuple(key for key in keys if key != "_fields")


def leaf_names(tree: PyTree) -> list[tuple[str, ...]]:
    return [
        tuple(word for key in _keys(path) for word in key.lstrip("_").split("."))
        for path, _ in jax.tree.leaves_with_path(tree)
    ]


def _numbers(tree: PyTree) -> dict[int, tuple[str, ...]]:
    pairs = zip(leaf_names(tree), jax.tree.leaves(tree), strict=True)
    return {i: name for i, (name, leaf) in enumerate(pairs) if eqx.is_array_like(leaf)}


def _words(*names: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^.\[\],/'\" ]+", ".".join(names)))


def _by_words(numbers: dict[int, tuple[str, ...]]) -> dict[tuple[str, ...], list[int]]:
    """The leaves that some words may mean. A whole path wins over the end of a longer one."""
    wholes: dict[tuple[str, ...], list[int]] = {}
    endings: dict[tuple[str, ...], list[int]] = {}
    for i, name in numbers.items():
        wholes.setdefault(_words(*name), []).append(i)
        for ending in {_words(*name[j:]) for j in range(len(name))}:
            endings.setdefault(ending, []).append(i)
    return endings | wholes


def known_names(tree: PyTree) -> list[str]:
    """For each number or array, the shortest name that is its alone."""
    numbers, leaves, known = _numbers(tree), jax.tree.leaves(tree), []
    meant = _by_words(numbers)
    for i, name in numbers.items():
        endings = (name[-length:] for length in range(1, len(name) + 1))
        unique = (e for e in endings if not e[0].isdigit() and meant[_words(*e)] == [i])
        short = ".".join(next(unique, name))
        is_short_vector = np.ndim(leaves[i]) == 1 and len(leaves[i]) <= 4
        known += [
            short,
            *(f"{short}[{j}]" for j in range(len(leaves[i]) if is_short_vector else 0)),
        ]
    return known


def find(tree: PyTree, name: str, what: str) -> Target:
    """Where `name` points: any unambiguous end of a path will do, then indices into an array."""
    name = str(name)
    numbers, words, paths = _numbers(tree), _words(name), jax.tree.leaves_with_path(tree)
    # A key may hold anything, even what would otherwise be read as a path.
    if len(keyed := [i for i in numbers if _keys(paths[i][0])[-1:] == (name,)]) == 1:
        return Target(keyed[0], ())
    meant = _by_words(numbers)
    index: tuple[int, ...] = ()
    while words and words not in meant and re.fullmatch(r"-?\d+", words[-1]):
        words, index = words[:-1], (int(words[-1]), *index)
    found = meant.get(words, []) if words else []
    if not found:
        raise unknown(what, name, known_names(tree))
    if len(found) > 1:
        options = " or ".join(".".join(numbers[i]) for i in found)
        raise ValueError(f"The {what} {name!r} is ambiguous. Write {options}.")
    shape = np.shape(jax.tree.leaves(tree)[found[0]])
    if len(index) > len(shape) or any(not -n <= i < n for i, n in zip(index, shape, strict=False)):
        raise ValueError(f"The index in {name!r} is out of range for the shape {shape}.")
    return Target(found[0], tuple(i % n for i, n in zip(index, shape, strict=False)))

"""This module says whether a store holds this sweep. See docs/store-format.md."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._base.sketch import agree, are_close

_DIGEST = re.compile(r"(.*) \(digest (\w+)\)")
_OTHER_EQUATIONS = (
    "the map, start, observable, weight or analysis has the same name but different equations, or "
    "reads different arrays"
)


class Verdict(NamedTuple):
    differences: list[str]
    unchecked: list[str]
    """What may differ, but the store's record cannot tell."""


class _Pair(NamedTuple):
    """Two fingerprints."""

    stored: dict[str, Any]
    new: dict[str, Any]
    precision: str

    def same_array(self, stored: str, new: str) -> bool:
        """Of two digests: whether their arrays are equal up to rounding."""
        old = self.stored.get("sketches", {}).get(stored)
        return stored == new or agree(old, self.new["sketches"].get(new))

    def same_entry(self, stored: Any, new: Any) -> bool:
        if _text(stored) == _text(new):
            return True
        if digests := _digests(stored, new):
            return self.same_array(*digests)
        a, b = _numbers(stored), _numbers(new)
        if a is None or b is None or not (np.any(a % 1) or np.any(b % 1)):
            return False  # Two counts do not differ by rounding.
        return are_close(a, b, self.precision)

    def same_numbers(self, kind: str) -> bool:
        stored, new = self.stored[kind], self.new[kind]
        if self.stored["code"] == self.new["code"]:
            pairs = zip(stored, new, strict=False)
            return all(a[0] == b[0] and self.same_array(a[1], b[1]) for a, b in pairs)
        if kind == "literals" and self.stored["versions"][2:] != self.new["versions"][2:]:
            stored, new = stored[1:], new[1:]  # The first are those of our own code.
        # Other versions may add, drop, repeat or reorder some. Compare as many of one shape.
        for shape in {shape for shape, _ in stored if not shape.endswith("[]")}:
            old, now = ({name for s, name in side if s == shape} for side in (stored, new))
            if len(old) == len(now) and not all(
                any(self.same_array(a, b) for b in now) for a in old
            ):
                return False
        return True

    def same_trace(self) -> bool:
        a, b = self.stored, self.new
        tolerance = np.finfo(self.precision).eps ** 0.6
        if not np.allclose(a["values"], b["values"], tolerance, tolerance, equal_nan=True):
            return False
        if a["versions"] == b["versions"] and a["code"] != b["code"]:
            return False
        return "arrays" not in a or (self.same_numbers("arrays") and self.same_numbers("literals"))


def _text(value: Any) -> str:
    return re.sub(r"\.0\b(?!e)", "", json.dumps(value))


def _numbers(value: Any) -> np.ndarray | None:
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return np.nan_to_num(array) if array.dtype.kind == "f" else None


def _digests(stored: Any, new: Any) -> tuple[str, str] | None:
    """Of two descriptions of large arrays with one shape."""
    a, b = (_DIGEST.fullmatch(text) if isinstance(text, str) else None for text in (stored, new))
    return (a[2], b[2]) if a and b and a[1].split()[0] == b[1].split()[0] else None


def _entries(stored: Any, new: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    if isinstance(stored, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*stored, *new]):
            yield from _entries(stored.get(key, "unset"), new.get(key, "unset"), f"{path}.{key}")
    elif _are_mixed_lists(stored, new):
        for index, pair in enumerate(zip(stored, new, strict=True)):
            yield from _entries(*pair, f"{path}[{index}]")
    else:
        yield path[1:], stored, new


def _are_mixed_lists(stored: Any, new: Any) -> bool:
    are_lists = isinstance(stored, list) and isinstance(new, list) and len(stored) == len(new)
    return are_lists and _numbers(stored) is None


def _may_have_been_rounded(pair: _Pair, path: str, stored: Any, new: Any) -> bool:
    """The first stores kept only a digest of a large array, which an upgrade of jax may change.

    The values of the functions then stand in for it, but they read only the first of the inputs.
    """
    digests = _digests(stored, new)
    return (
        digests is not None
        and digests[0] not in pair.stored.get("sketches", {})
        and pair.stored["versions"][1] != pair.new["versions"][1]
        and stored.split("(")[0] == new.split("(")[0]
        and not path.startswith("settings.")
    )


def compare(stored: dict[str, Any], new: dict[str, Any]) -> Verdict:
    """Two records of an identity and a fingerprint."""
    pair = _Pair(stored["fingerprint"], new["fingerprint"], new["identity"]["precision"])
    differences, unchecked = [], []
    for path, a, b in _entries(stored["identity"], new["identity"]):
        if pair.same_entry(a, b):
            continue
        if _may_have_been_rounded(pair, path, a, b):
            unchecked.append(f"every entry of {path}")
        else:
            differences.append(f"{path} is {_text(a)} there and {_text(b)} here")
    if not differences and not pair.same_trace():
        differences.append(_OTHER_EQUATIONS)
    if pair.new["is_users_analysis"] and pair.stored["code"] != pair.new["code"]:
        unchecked.append("the code of `analysis`")
    return Verdict(differences, unchecked)


def other_program(ours: dict[str, Any], theirs: dict[str, Any], dtype: Any) -> str:
    """How two processes' traces of a sweep differ; empty if they do not."""
    if ours["versions"] != theirs["versions"]:
        a, b = ("jaxlyap {}, jax {}, build {}".format(*t["versions"]) for t in (ours, theirs))
        return f"it has {b} against {a}, where a build takes in equinox, diffrax and optimistix"
    pair = _Pair(ours, theirs, str(dtype))
    is_same = ours["code"] == theirs["code"] and all(map(pair.same_numbers, ("arrays", "literals")))
    return "" if is_same else "its equations, parameters or settings differ"


def other_sweep(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    """The same for two records, which have the grid as well."""
    pair = _Pair(ours["fingerprint"], theirs["fingerprint"], ours["identity"]["precision"])
    for path, a, b in _entries(ours["identity"], theirs["identity"]):
        if not pair.same_entry(a, b):
            return f"its {path} is {_text(b)} and not {_text(a)}"
    return other_program(*pair)


def stored_digest(description: Any) -> str | None:
    found = _DIGEST.fullmatch(description) if isinstance(description, str) else None
    return found[2] if found else None

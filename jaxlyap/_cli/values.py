"""Numbers, lists, ranges and names as they are typed."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from .._backend.limits import check_grid
from .._base.checks import unknown
from .streams import remark

_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_FACTOR = rf"(?:{_DECIMAL}(?:pi)?|pi|\([^()]+\))"
_USE_A_POINT = "A comma separates values; for a decimal, write a point."


def _product(text: str) -> float:
    """Of factors joined by * and /. NaN for anything else, and for the ambiguous 1/2pi."""
    if not re.fullmatch(rf"[-+]?{_FACTOR}(?:[*/]{_FACTOR})*", text):
        return math.nan
    value = -1.0 if text.startswith("-") else 1.0
    for operator, factor in re.findall(rf"([*/]?)({_FACTOR})", text):
        if factor.startswith("("):
            size = _product(factor[1:-1])
        else:
            size = float(factor.removesuffix("pi") or 1) * (math.pi if "pi" in factor else 1)
        if operator == "/" and (size == 0 or re.fullmatch(rf"{_DECIMAL}pi", factor)):
            return math.nan
        value = value / size if operator == "/" else value * size
    return value


def _plain(text: str) -> str:
    return text.strip().lower().replace("\N{MINUS SIGN}", "-").replace("π", "pi")


def number(text: str, name: str) -> float:
    try:
        value = float(_plain(text))
    except ValueError:
        value = _product(re.sub(r"\s*([*/])\s*", r"\1", _plain(text)))
    if not math.isfinite(value):
        raise ValueError(
            f"{name} needs a finite number, such as 1.4, 2e6, 8/3 or 2*pi, not {text!r}."
            + f" {_USE_A_POINT}" * ("," in text)
        )
    return value


def numbers(text: str, name: str) -> list[float]:
    inner = re.fullmatch(r"\s*[\[(](.*)[\])],?\s*", text)
    return [
        number(part, name)
        for part in re.split(r"[,\s]+", (inner[1] if inner else text).strip(", "))
    ]


def may_be_decimals(text: str) -> bool:
    """Whether a list could be numbers that were written with a decimal comma."""
    return bool(re.search(r"(?<![.\d])\d+,\d+(?![.\d])", text))


def reading(name: str, text: str) -> str:
    """How a list was read."""
    values = numbers(text, name)
    shown = "; ".join(f"{value:.15g}" for value in values[:8]) + "; ..." * (len(values) > 8)
    advice = f" {_USE_A_POINT}" * may_be_decimals(text)
    return f"read {name}={text} as a list of {len(values)} values: {shown}.{advice}"


def _folded(name: str) -> str:
    return re.sub(r"[-_ \u0300-\u036f]", "", unicodedata.normalize("NFD", name)).lower()


def spelled(typed: str, known: Iterable[str], what: str) -> str:
    """The known name that differs at most in case, accents and hyphens."""
    known = list(known)
    matches = [typed] if typed in known else [n for n in known if _folded(n) == _folded(typed)]
    if len(matches) != 1:
        raise unknown(what, typed, known)
    return matches[0]


def with_x0_joined(arguments: list[str]) -> list[str]:
    """Fold the numbers after --x0 into it; argparse would take a negative one for an option."""
    joined: list[str] = []
    for word in arguments:
        is_numeric = re.fullmatch(r"[\[(]?[-+]?(\.?\d|pi)([^=:a-z]|e|pi)*", _plain(word))
        if joined and joined[-1].startswith("--x0") and is_numeric:
            joined[-1] += (" " if "=" in joined[-1] else "=") + word
        else:
            joined.append(word)
    return joined


def powers(text: str, names: Iterable[str], flag: str) -> tuple[float, dict[str, int]]:
    """Of a product such as 2*pi/omega: its number, and the power of each name that is in it."""
    names, word = list(names), re.compile(r"\b(?!pi\b|π)[^\W\d]\w*", re.IGNORECASE)
    found = {typed: spelled(typed, names, f"parameter in {flag}") for typed in word.findall(text)}

    def value(doubled: str | None) -> float:
        return number(
            word.sub(lambda typed: "2" if found[typed[0]] == doubled else "1", text), flag
        )

    if not found or value(None) <= 0:
        return value(None), {}
    return value(None), {n: round(math.log2(value(n) / value(None))) for n in found.values()}


def _as_matlab(name: str, first: float, step: float, last: float) -> tuple[int, str]:
    """The steps in FIRST:STEP:LAST, if they are a whole number over one; and how to ask for it."""
    steps = (last - first) / step if step else 0
    if not 1.5 < steps < 1e15 or abs(steps - round(steps)) > 1e-6:
        return 0, ""
    ends, count = f"{first:.15g}:{last:.15g}", round(steps) + 1
    return count - 1, f" For steps of {step:.15g}, as in MATLAB, write {name}={ends}:{count}."


def _range(text: str, name: str) -> tuple[float, float, int]:
    parts = [number(part, name) for part in text.split(":")]
    steps, advice = _as_matlab(name, *parts) if len(parts) == 3 else (0, "")
    if len(parts) != 3 or parts[2] < 1 or not parts[2].is_integer():
        raise ValueError(
            f"{name} needs a range FIRST:LAST:COUNT, such as 1:2:100, not {text!r}.{advice}"
        )
    first, last, count = parts[0], parts[1], int(parts[2])
    # Most ranges can be read both ways. These are the ones that are odd as FIRST:LAST:COUNT.
    falls = last < first and (count <= 5 * first or last < 0 and count < first)
    reading = f"{count} value{'s' * (count > 1)} from {first:g} to {last:g}"
    doubt = f"A range is FIRST:LAST:COUNT, so {name}={text} means {reading}.{advice}"
    if steps > count and (count == 1 or falls and count <= 2 * first):
        raise ValueError(f"{doubt} Or else list the values, with commas.")
    if steps and (falls or count <= 10 and steps >= 10 * count):
        remark(doubt)
    return first, last, count


def _texts(words: list[str]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for word in words:
        name, equals, text = word.rpartition("=")
        if not (name and equals):
            raise ValueError(f"Write a parameter as NAME=VALUE with no spaces, not {word!r}.")
        name = re.sub(r"^X0(?=\[)", "x0", name)
        if name in texts:
            raise ValueError(f"{name} is given twice.")
        texts[name] = text
    return texts


def lists_in(words: list[str]) -> dict[str, str]:
    return {name: text for name, text in _texts(words).items() if "," in text}


def assignments(words: list[str]) -> tuple[dict[str, float], dict[str, np.ndarray]]:
    """The fixed values, and the axes to sweep."""
    texts = _texts(words)
    ranges = {name: _range(text, name) for name, text in texts.items() if ":" in text}
    if ranges:
        check_grid(math.prod(count for _, _, count in ranges.values()))
    axes = {
        name: np.linspace(*ranges[name]) if name in ranges else np.array(numbers(text, name))
        for name, text in texts.items()
        if name in ranges or "," in text
    }
    return {name: number(text, name) for name, text in texts.items() if name not in axes}, axes


def single_values(words: list[str]) -> dict[str, float]:
    fixed, axes = assignments(words)
    for name in axes:
        advice = f" {_USE_A_POINT}" * may_be_decimals(_texts(words)[name])
        raise ValueError(f"{name} has several values. Use one, or `jaxlyap sweep`.{advice}")
    return fixed

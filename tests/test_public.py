"""The public names are a promise that every later release keeps."""

import json

import pytest

import jaxlyap as jl

from .reference import (
    ROOT,
    python,
)
from .signatures import arguments_of, signatures

RELEASED = """
    BirkhoffAverage Classification Convergence CovariantVectors DelayMap Estimate FiniteTime Fit
    Flow Indicator KaplanYorke MegnoResult PoincareMap Regime Sensitivity Spectrum Status
    birkhoff_average classify convergence covariant_vectors delay estimate finite_time fit fli flow
    gali kaplan_yorke megno orbit poincare rotation_vector sali sensitivity spectrum stretches
    sweep systems weights Event hamiltonian random_map sde Refined refine Floquet floquet
    simulator core basins
"""


def test_nothing_is_public_by_accident():
    visible = {name for name in vars(jl) if not name.startswith("_")} - {"plot"}
    assert visible == set(jl.__all__) == set(RELEASED.split())


def broken_promises(released, now):
    """A later release may add names, and arguments that have defaults and move no others."""
    for name, old in released.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        new = now[name]
        yield from (f"{name} has changed {argument[0]}" for argument in old if argument not in new)
        before, after = ([own for own, kind, _ in a if "POSITIONAL" in kind] for a in (old, new))
        if after[: len(before)] != before:
            yield f"{name} has moved its arguments"
        for added, kind, default in (argument for argument in new if argument not in old):
            if default is None and not kind.startswith("VAR"):
                yield f"{name} now needs {added}"


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("tests/data/*/signatures.json")), ids=lambda file: file.parent.name
)
def test_every_released_call_still_fits_its_signature(file):
    assert list(broken_promises(json.loads(file.read_text()), signatures())) == []


@pytest.mark.parametrize(
    ("changed", "is_broken"),
    [
        (lambda a, b=1, *, c=2, d=3: None, False),
        (lambda a, b=1, d=3, *, c=2: None, False),
        (lambda a, d=3, b=1, *, c=2: None, True),
        (lambda a, b=5, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
        (lambda a, b=1: None, True),
    ],
)
def test_a_change_of_signature_is_noticed(changed, is_broken):
    released = {"f": arguments_of(lambda a, b=1, *, c=2: None)}
    assert any(broken_promises(released, {"f": arguments_of(changed)})) == is_broken


def test_heavy_libraries_wait_until_they_are_used():
    code = "import sys, jaxlyap; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(python(code).stdout.split())
    assert "jax" in loaded and not loaded & {"matplotlib", "xarray", "diffrax", "optax"}

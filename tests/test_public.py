"""The public names are a promise, and the reference has to keep up with them."""

import inspect
import re

import jaxlyap as jl

from .reference import (
    ROOT,
    python,
)

RELEASED = """
    BirkhoffAverage Classification Convergence CovariantVectors DelayMap Estimate FiniteTime Fit
    Flow Indicator KaplanYorke MegnoResult PoincareMap Regime Sensitivity Spectrum Status
    birkhoff_average classify convergence covariant_vectors delay estimate finite_time fit fli flow
    gali kaplan_yorke megno orbit poincare rotation_vector sali sensitivity spectrum stretches
    sweep systems weights Event hamiltonian random_map sde Refined refine Floquet floquet
    simulator
"""


def test_nothing_is_public_by_accident():
    visible = {name for name in vars(jl) if not name.startswith("_")} - {"plot"}
    assert visible == set(jl.__all__) == set(RELEASED.split())


def test_the_reference_has_every_name_argument_and_status():
    reference = (ROOT / "docs" / "api.md").read_text()
    names = [*jl.Status.meanings, *jl.Regime.meanings]
    for module in (jl, jl.weights, jl.systems, jl.plot):
        for name in module.__all__:
            member = getattr(module, name)
            arguments = inspect.signature(member).parameters if inspect.isfunction(member) else ()
            names += [name, *arguments]
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []


def test_heavy_libraries_wait_until_they_are_used():
    code = "import sys, jaxlyap; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(python(code).stdout.split())
    assert "jax" in loaded and not loaded & {"matplotlib", "xarray", "diffrax", "optax"}

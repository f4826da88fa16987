"""Meshes need several devices, so their tests run in a process that has them."""

import pytest

from ..reference import ROOT, python


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen", [pytest.param("closure", marks=pytest.mark.lowest), "not closure"]
)
def test_under_a_mesh(chosen):
    tests = ROOT / "tests" / "backend" / "under_a_mesh.py"
    options = ["-q", "--tb=short", "-Wignore::DeprecationWarning", tests, "-k", chosen]
    code = "import sys, pytest; sys.exit(pytest.main(sys.argv[1:]))"
    child = python(code, *options, check=False, JAX_NUM_CPU_DEVICES="4")
    assert child.returncode == 0, child.stdout

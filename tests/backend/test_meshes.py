import pytest

from ..reference import (
    ROOT,
    python,
)

COSTLY = "estimate or sensitivity or adaptive or weight or finite_time or wide_batch or without_jit"


@pytest.mark.lowest
@pytest.mark.parametrize("chosen", [f"not ({COSTLY})", COSTLY], ids=["plain", "costly"])
def test_under_a_mesh(chosen):
    options = [
        "-q",
        "--tb=short",
        "-Wignore::DeprecationWarning",
        ROOT / "tests/backend/under_a_mesh.py",
    ]
    code = "import sys, pytest; sys.exit(pytest.main(sys.argv[1:]))"
    child = python(code, *options, "-k", chosen, check=False, JAX_NUM_CPU_DEVICES="4")
    assert child.returncode == 0, child.stdout

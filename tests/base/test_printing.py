import jax
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap._base.digits import with_error


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.4192234, 3.2e-4, "0.4192 ± 0.0003"),
        (0.4192234, 9.7e-4, "0.419 ± 0.001"),
        (-1e-17, 2e-15, "0.000000000000000 ± 2e-15"),
        (12345.6, 200.0, "12300 ± 200"),
        (1.23456e-30, 1e-33, "1.235e-30 ± 1e-33"),
        (1 - 2.26j, 0.1, "(1.0 - 2.3j) ± 0.1"),
        (-np.inf, 0.0, "-inf"),
        (-np.inf, np.inf, "-inf (unresolved)"),
        (np.nan, np.nan, "nan"),
    ],
)
def test_only_supported_digits_are_printed(value, error, text):
    assert with_error(value, error) == text


def test_results_print_as_text_and_as_tables():
    result = jl.spectrum(jl.systems.Henon(), steps=1e4)
    assert repr(result).startswith("Spectrum\n  exponents: [0.4")
    assert f"{result.exponents[0]:.6f}" not in repr(result) + result._repr_html_()
    assert result._repr_html_().count("<tr>") == 3
    assert "exponents=" in repr(jax.eval_shape(lambda: result))

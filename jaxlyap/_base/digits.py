"""Numbers printed to the digits that their errors support."""

import math

import numpy as np
from jaxtyping import ArrayLike

_MOST_ENTRIES = 200


def with_error(value: complex, error: float) -> str:
    """`0.41922 ± 0.00004`: one digit of the error, and the value down to that digit."""
    if isinstance(value, complex):
        real, imaginary = (
            with_error(part, error).split(" ± ") for part in (value.real, value.imag)
        )
        text = f"({real[0]} + {imaginary[0]}j)".replace("+ -", "- ")
        return " ± ".join([text, *real[1:]])
    if not math.isfinite(value):
        return f"{value} (unresolved)" if error == math.inf else str(value)
    if error == 0:
        return f"{value:.15g} ± 0"
    if not math.isfinite(error):
        return f"{value:.0e} ± {error}"
    short = f"{error:.0e}"
    places = -int(short.split("e")[1])
    rounded = round(value, places) + 0.0  # Adding zero drops the sign of -0.0.
    if places > 20 or abs(rounded) >= 1e12:
        figures = places + math.floor(math.log10(abs(rounded))) if rounded else 0
        return f"{rounded:.{max(figures, 0)}e} ± {short}"
    return f"{rounded:.{max(places, 0)}f} ± {float(short):g}"


def array_with_errors(values: ArrayLike, errors: ArrayLike, indent: int = 0) -> str:
    value, error = np.broadcast_arrays(np.asarray(values), np.asarray(errors))

    def entry(index: int) -> str:
        return with_error(value.flat[index].item(), error.flat[index].item())

    # Formatting indices lets NumPy lay out and abridge the array without touching every entry.
    return np.array2string(
        np.arange(value.size).reshape(value.shape),
        formatter={"int": entry},  # type: ignore[arg-type]
        separator=", ",
        threshold=_MOST_ENTRIES,
        max_line_width=110,
        prefix=" " * indent,
    )

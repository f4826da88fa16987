"""A progress bar for terminals and notebooks."""

import warnings
from typing import Any


def progress_bar(total: int, unit: str, wanted: bool | None, done: int = 0) -> Any:
    """With `wanted` None, it appears only once the work has taken two seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets tqdm complains, then draws text.
        from tqdm.auto import tqdm

    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=total >= 10_000,
        disable=wanted is False,
        delay=2 if wanted is None else 0,
    )

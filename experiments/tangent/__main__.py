"""Checks of vectors, indicators and dimensions.

`python -m experiments.tangent` prints this page.
"""

from ..report import launch
from . import angles, double_gyre, indicators, kuramoto_sivashinsky, mackey_glass

launch(
    *(
        script.main
        for script in (angles, indicators, double_gyre, mackey_glass, kuramoto_sivashinsky)
    )
)

"""Checks of derivatives and design.

`python -m experiments.design` prints this page.
"""

from ..report import launch
from . import derivatives, neimark_sacker, network, prescribed_chaos

launch(*(script.main for script in (derivatives, neimark_sacker, prescribed_chaos, network)))

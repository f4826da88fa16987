"""The experiments at reduced sizes. Each holds its own claims."""

import importlib

import pytest

from experiments.report import Report

PAPER = ["weights", "parameter", "attractors", "tinkerbell"]
OTHERS = {
    "paper": ["shear", "unpictured"],
    "design": ["derivatives", "neimark_sacker", "prescribed_chaos", "network"],
    "calibration": ["__main__"],
    "refining": ["hyperbolic", "random_maps"],
    "tangent": ["angles", "indicators", "double_gyre", "mackey_glass"],
}


@pytest.mark.parametrize(
    "name",
    [f"paper.{name}" for name in PAPER]
    + [f"{group}.{name}" for group, names in OTHERS.items() for name in names],
)
def test_claims_hold(name, tmp_path):
    report = Report(tmp_path, reduced=True)
    importlib.import_module(f"experiments.{name}").main(report)
    assert report.claims and not report.failed

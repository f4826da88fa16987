"""The experiments at reduced sizes. Each holds its own claims."""

import importlib

import pytest

from experiments.report import Report

EXPERIMENTS = {
    "paper": ["weights", "parameter", "attractors", "tinkerbell", "shear", "unpictured"],
    "design": ["derivatives", "neimark_sacker", "prescribed_chaos", "network"],
    "calibration": ["coverage", "planes"],
    "refining": ["hyperbolic", "random_maps"],
    "tangent": ["angles", "indicators", "double_gyre", "mackey_glass", "kuramoto_sivashinsky"],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [f"{group}.{name}" for group, names in EXPERIMENTS.items() for name in names]
)
def test_claims_hold(name, tmp_path):
    report = Report(tmp_path, reduced=True)
    importlib.import_module(f"experiments.{name}").main(report)
    assert report.claims and not report.failed

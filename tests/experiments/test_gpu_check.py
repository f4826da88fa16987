"""The verdicts of the check for GPUs. CI also runs the whole of it, with `--small`."""

import jax
import numpy as np
import pytest

from experiments.benchmarks import report
from experiments.gpu_check import agreement, reporting
from experiments.gpu_check.agreement import Case


@pytest.fixture(autouse=True)
def no_disagreements_yet(monkeypatch):
    monkeypatch.setattr(report, "disagreements", [])


def test_each_kind_of_fault_fails_its_own_row_and_no_other(monkeypatch, capsys):
    def broken():
        raise RuntimeError("no\nkernel | image")

    on_device_then_cpu = iter([[1.0], [1.1]])
    cases = [
        Case("wrong", lambda: [1.1], [1.0], 0.01),
        Case("failed orbit", lambda: [np.nan], [1.0], 0.01),
        Case("unnoticed escape", lambda: [1.0], [np.nan], 0.01),
        Case("unlike the CPU", lambda: next(on_device_then_cpu), [1.0], 0.01),
        Case("broken", broken, [1.0], 0.01),
        Case("left out", broken, [1.0], 0.01, needs="no_such_package"),
        Case("right", lambda: [1.001, np.nan], [1.0, np.nan], 0.01),
    ]
    monkeypatch.setattr(agreement, "cases", lambda: cases)
    monkeypatch.setattr(agreement, "other_cpu", lambda device: device)
    agreement.check(jax.devices()[0])
    assert report.disagreements == [case.name for case in cases[:5]]
    assert capsys.readouterr().out.splitlines()[-3:] == [
        "| broken | FAILED with RuntimeError: no kernel / image |",
        "| left out | not run, since no_such_package is not installed |",
        "| right | agrees | 1e-02 | 1e-03 | 0e+00 |",
    ]


def test_a_row_past_its_deadline_is_named_and_not_run(capsys):
    reporting.attempt("late", lambda: 1 / 0, deadline=-np.inf)
    assert "| late | not run" in capsys.readouterr().out and not report.disagreements

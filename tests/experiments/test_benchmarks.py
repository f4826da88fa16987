"""The benchmark's report. No test here depends on how long anything takes."""

import subprocess

import jax
import numpy as np
import pytest

from experiments.benchmarks import against, agreement, report, timing
from experiments.benchmarks.timing import Case, Job
from jaxlyap._backend import device


@pytest.fixture(autouse=True)
def no_disagreements_yet(monkeypatch):
    monkeypatch.setattr(report, "disagreements", [])


def test_being_slower_is_reported_and_only_a_disagreement_counts(monkeypatch, capsys):
    def job(seconds, answer):
        return Job(lambda: (seconds, answer), 1)

    monkeypatch.setattr(timing, "timed", lambda job: job.run())
    ours = np.tile([0.4, -1.6], (5, 1))
    peers = {"quick": job(1e-8, ours + 0.01), "wrong": job(1e-6, ours + [0, 0.1])}
    peers |= {"failed": job(4e-8, np.nan * ours), "silent": job(4e-8, None)}
    report.beside_peers("Maps", [Case("Hénon", job(4e-8, ours), lambda: peers)])
    assert "| 40 ns a step | quick 0.25x, wrong 25x DISAGREES by 0.1," in capsys.readouterr().out
    assert report.disagreements == ["Hénon, beside wrong", "Hénon, beside failed"]


@pytest.mark.parametrize(
    ("factor", "noise", "mark"),
    [(1.2, 0.02, "SLOWER"), (0.5, 0.1, "faster"), (1.2, 0.3, ""), (1.03, 0.001, "")],
)
def test_only_a_change_beyond_the_noise_is_marked(factor, noise, mark):
    drift, jitter = np.linspace(1, 2, 8), np.exp(noise * (-1.0) ** np.arange(8))
    *_, ratios, found = against.judged(np.stack([factor * jitter * drift, drift], axis=1))
    assert found == mark and ratios.startswith(f"{factor:.2f}x")


def test_each_tree_runs_its_own_package(tmp_path, capsys):
    (package := tmp_path / "jaxlyap" / "__init__.py").parent.mkdir()
    package.write_text("same = changed = 1.0\n")
    git = "git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false"
    for line in ("init -q", "add jaxlyap", "commit -q -m First"):
        subprocess.run(f"{git} {line}".split(), cwd=tmp_path, check=True)
    package.write_text("same, changed, new = 1.0, 2.0, 3.0\n")
    with against.checked_out("HEAD", tmp_path) as tree:
        against.compare_cases("Stubs", "tests.experiments.stub_suite", tree, tmp_path)
    assert report.disagreements == ["changed, beside the commit"]
    assert "cannot run it. AttributeError" in capsys.readouterr().out.splitlines()[-1]
    with pytest.raises(SystemExit, match="must name a commit"), against.checked_out("x", tmp_path):
        pass


@pytest.mark.slow
def test_the_check_of_a_gpu_runs_both_forms_and_can_fail(monkeypatch):
    first = next(iter(agreement.CASES))
    monkeypatch.setattr(agreement, "CASES", {first: agreement.CASES[first]})
    agreement.CASES["differs"] = (lambda x: x + device.is_cpu(), [1.0])
    forms = iter(["gpu", "cpu"] * 2)
    monkeypatch.setattr(jax, "default_device", lambda _: device.tracing_for(next(forms)))
    with pytest.raises(AssertionError, match="differs"):
        agreement.check(jax.devices()[0])

"""The benchmark's report. No test here depends on how long anything takes."""

import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.benchmarks import against, charts, flows, large, report, timing
from experiments.benchmarks.timing import Case, Job
from experiments.benchmarks.user_maps import LORENZ
from experiments.benchmarks.yardstick import cuda_yardstick, yardstick

from ..reference import CIRCLE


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


def test_a_missing_peer_leaves_a_gap(monkeypatch, capsys):
    for name in ("lyapax", "pynamicalsys", "jitcode"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(flows, "_peers", flows._peers.__wrapped__)
    cases = [next(suite.cases())._replace(ours=Job(lambda: 0.0, 1)) for suite in (flows, large)]
    report.beside_peers("Gaps", cases)
    *_, of_flow, of_lattice = capsys.readouterr().out.splitlines()
    assert of_flow.count("is not installed") == 3 and "| lyapax is not installed |" in of_lattice


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, 4])
def test_the_yardstick_gives_the_papers_exponents(lanes):
    """One lane is also what each thread of a GPU runs."""
    found = yardstick(LORENZ.x0, lanes, 400_000)(np.tile([LORENZ.value, 1.86], 4))
    assert_allclose(found[::2], np.tile(CIRCLE, (4, 1)), atol=1e-9)
    assert np.all(found[1::2] < -1e-4)


@pytest.mark.slow
def test_the_chart_in_c_gives_rosslers_exponents():
    chaos, cycle = charts.tile_in_c(2, 20_000)(np.array([0.2, 0.2]), np.array([5.7, 2.5]))
    assert_allclose(chaos, [0.0714, 0], atol=0.005)  # Sprott, Chaos and Time-Series Analysis.
    assert abs(cycle[0]) < 1e-3 and cycle[1] < -0.01


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_the_yardstick_compiles_for_cuda_and_gives_no_numbers_without_a_gpu():
    run, values = cuda_yardstick(LORENZ.x0, 400_000), np.full(130, LORENZ.value)
    if shutil.which("nvidia-smi") or jax.default_backend() == "gpu":
        assert_allclose(run(values), np.tile(CIRCLE, (130, 1)), atol=1e-9)
    else:
        with pytest.raises(RuntimeError, match="CUDA's error"):
            run(values)

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxlyap._cli.main import main

from ..reference import (
    CIRCLE,
    clean_environment,
)


@pytest.mark.slow
def test_the_circle_as_json_from_a_new_process():
    line = "-m jaxlyap spectrum discrete-lorenz nu2=1.8785 --steps 2e6 --transient 4000 --json"
    done = subprocess.run(
        [sys.executable, *line.split()], env=clean_environment(), capture_output=True
    )
    found = json.loads(done.stdout)
    assert (done.returncode, done.stderr, found["status"]) == (0, b"", "ok")
    assert_allclose(found["exponents"], CIRCLE, rtol=0, atol=1e-13)
    assert max(found["error"]) < 1e-11


def test_systems(call):
    code, out, _ = call("systems")
    assert code == 0 and "discrete-lorenz" in out and "a=1.4 b=0.3" in out and "lorenz63" in out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("my.py:by_dict a=0.5 b=0.2 --x0 -1,-2", np.log([0.5, 0.2])),
        ("windows.py:by_keyword --x0 -1e-3 -.5 a=0.5", np.log([0.5, 0.2])),
        ("my.py:field rate=2 --x0=-1 --dt 0.1 --substeps 20", [-2]),
        ("my.py:field rate=2 --x0=-1 --dt 0.1 --step-tol 1e-9", [-2]),
        ("logistic r=3.2 --x0 0.4", [np.log(0.4)]),
    ],
)
def test_spectrum(call, line, expected):
    code, out, _ = call(f"spectrum {line} --steps 2000 --json")
    assert code == 0
    assert_allclose(json.loads(out)["exponents"], expected, atol=1e-8)


def test_an_ascii_terminal(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert main(["spectrum", "logistic", "r=3.2", "--steps", "2000"]) == 0
    assert b"+/-" in sys.stdout.buffer.getvalue()


def test_an_escape_is_valid_json_and_a_failing_exit(call):
    code, out, _ = call("spectrum logistic r=5 --steps 2000 --json")
    found = json.loads(out, parse_constant=pytest.fail)
    assert (code, found["exponents"], found["status"]) == (1, [None], "escaped")


@pytest.mark.slow
def test_sweep(call, tmp_path):
    line = "sweep discrete-lorenz nu2=1.83:1.95:100 --steps 500 --out lorenz.nc --plot lorenz.png"
    assert call(line)[0] == call(line)[0] == 0
    data = xr.load_dataset(tmp_path / "lorenz.nc")
    assert_allclose(data.exponents.sum("exponent"), np.full(100, np.log(0.8075)))
    assert (tmp_path / "lorenz.png").read_bytes()[:4] == b"\x89PNG"
    code, _, error = call(line.replace(":100", ":101"))
    assert code == 2 and "holds a different sweep" in error


@pytest.mark.slow
def test_names_in_any_case_and_the_dimension(call):
    for line in ("Spectrum Skinny_Baker --weight WBA", "dimension SkinnyBaker"):
        code, out, _ = call(f"{line} --steps 2000 --json")
        assert code == 0 and json.loads(out)["dimension"] == pytest.approx(
            1 + np.log(2) / np.log(3)
        )
    assert "dimension: 1.63092975" in call("spectrum skinnybaker --steps 2000")[1]


@pytest.mark.slow
def test_uncoupled_copies_are_questioned(call):
    code, out, error = call("spectrum my.py:logistic R=16/5 --x0 0.3,0.4 --steps 2000 --json")
    assert code == 0 and "one variable" in error and "list of 2 values: 0.3; 0.4" in error
    assert_allclose(json.loads(out)["exponents"], np.log([0.4, 0.4]))


@pytest.mark.parametrize(
    ("line", "label", "name"),
    [("estimate --tol 1e-9", "status", "ok"), ("classify --steps 2000", "regime", "periodic")]
    + [("refine --steps 2000", "method", "average")],
)
def test_other_commands(call, line, label, name):
    code, out, _ = call(f"{line} logistic r=3.2 --json")
    found = json.loads(out)
    assert (code, found[label]) == (0, name) and abs(found["exponents"][0] - np.log(0.4)) < 1e-8


def test_orbit(call, tmp_path):
    code, out, _ = call("orbit Hénon a=1 b=1/2 --x0 2 1 --steps 3")
    assert (code, out) == (0, "step,x[0],x[1]\n0,2.0,1.0\n1,-2.0,1.0\n2,-2.0,-1.0\n")
    code, _, error = call("orbit henon --x0 1e200 0 --steps 3")
    assert code == 1 and "by step 1" in error
    line = "orbit my.py:decay --x0 1 --dt 1/10 --substeps 9 --transient 5 --out o.csv --plot o.png"
    assert call(line)[0] == 0 and (tmp_path / "o.png").exists()
    step, time, x = np.loadtxt(tmp_path / "o.csv", delimiter=",", skiprows=1).T
    assert_allclose([step, time, -np.log(x)], np.arange(5, 1005) * [[1], [0.1], [0.1]], rtol=1e-8)


def test_a_small_sweep_prints_a_table_and_says_how_it_read_a_list(call):
    code, out, error = call("sweep logistic R=2,5 --steps 2000")
    assert code == 0 and "R=2,5 as a list of 2 values: 2; 5" in error and "write a point" in error
    rows = [line.split() for line in out.splitlines()]
    assert rows[0] == ["r", "exponents[0]", "status"] and rows[2] == ["5", "nan", "escaped"]
    assert "write a point" not in call("sweep logistic r=2.5,3.2 --steps 2000")[2]


@pytest.mark.slow
def test_a_tidy_csv_replaces_only_its_own_kind(call, tmp_path):
    line = "sweep my.py:by_keyword a=1/2,1/4 b=0.1:0.2:2 --x0 1 1 --steps 2000 --out r.csv"
    assert call(line)[0] == call(line)[0] == 0 and len(list(tmp_path.glob("r.csv*"))) == 1
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert list(rows[0]) == ["a", "b", "exponent", "exponents", "error", "ok", "status"]
    assert len(rows) == 8 and {row["status"] for row in rows} == {"ok"}
    for row in rows:
        assert_allclose(np.exp(float(row["exponents"])), float(row["ab"[int(row["exponent"])]]))
    assert call(line.replace("r.csv", "r.nc"))[0] == 0
    store = (tmp_path / "r.nc").read_bytes()
    for content, advice in ((store, "Rename it"), (b"my,data\n", "another --out")):
        (tmp_path / "r.csv").write_bytes(content)
        assert advice in call(line)[2] and (tmp_path / "r.csv").read_bytes() == content
    (tmp_path / "r.nc").rename(tmp_path / "r.dat")
    assert call(line.replace("r.csv", "r.dat"))[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analysis", "text"),
    [
        ("Classify --plot p.png", "periodic"),
        ("orbit --steps 2", "0.6"),  # The fixed point 1 - 1 / r.
        ("estimate --tol 1e-9", "-0.6931471"),
        ("dimension --plot p.png", "entropy"),
        ("refine --steps 2000", "average"),
        ("sensitivity", "-13.75"),
        ("finite-time --transient 500", "-0.6931471"),
        ("megno", "-0.6931471"),
        ("rotation_vector", "value"),
        ("fli --plot p.png", "value"),
    ],
)
def test_a_sweep_of_another_analysis(call, analysis, text):
    code, out, _ = call(f"sweep logistic r=2.5,3.2 --analysis {analysis}")
    assert code == 0 and text in out


@pytest.mark.slow
def test_classify_gives_periods_and_peaks(call, tmp_path):
    """Hénon's map has a stable cycle of 2 steps at a = 0.5, and one of 4 at a = 1."""
    found = json.loads(call("classify henon a=1 --steps 2000 --json")[1])
    assert (found["period"], found["peaks"]) == (4, [2, 2])
    assert call("sweep henon a=0.5,1 --analysis classify --steps 2000 --out p.csv")[0] == 0
    table = pd.read_csv(tmp_path / "p.csv")
    assert table["period"].tolist() == [2, 2, 4, 4] and table["peaks[1]"].tolist() == [1, 1, 2, 2]

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxlyap._cli import values
from jaxlyap._cli.main import main

from .reference import CIRCLE, clean_environment

MAPS = """\
import numpy as np

def by_dict(x, p):
    return [p["a"] * x[0], p.b * x[1]]

def by_keyword(x, a, b=0.2):
    return [a * x[0], b * x[1]]

def field(t, x, rate):
    return -rate * x

def with_numpy(x):
    return np.sin(x)

def broken(x):
    return x + missing

def logistic(x, r):
    return r * x * (1 - x)

def past_the_end(x):
    return [x[1], x[2]]

def decay(t, x):
    return -x
"""


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my.py").write_text(MAPS)
    (tmp_path / "windows.py").write_text(MAPS, encoding="utf-16", newline="\r\n")
    (tmp_path / "typo.py").write_text("def f(x)\n")
    return lambda line: (main(line.split()), *capsys.readouterr())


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


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("my.py:by_dict a=0.5 b=0.2 --x0 -1,-2", np.log([0.5, 0.2])),
        ("windows.py:by_keyword --x0 -1e-3 -.5 a=0.5", np.log([0.5, 0.2])),
        ("my.py:field rate=2 --x0=-1 --dt 0.1 --substeps 20", [-2]),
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


def test_sweep(call, tmp_path):
    line = "sweep discrete-lorenz nu2=1.83:1.95:100 --steps 500 --out lorenz.nc --plot lorenz.png"
    assert call(line)[0] == call(line)[0] == 0
    data = xr.load_dataset(tmp_path / "lorenz.nc")
    assert_allclose(data.exponents.sum("exponent"), np.full(100, np.log(0.8075)))
    assert (tmp_path / "lorenz.png").read_bytes()[:4] == b"\x89PNG"
    code, _, error = call(line.replace(":100", ":101"))
    assert code == 2 and "holds a different sweep" in error


def test_fractions_and_multiples_of_pi_are_parsed_and_nothing_is_evaluated():
    known = {"8/3": 8 / 3, "2*pi": 2 * np.pi, "-PI/2": -np.pi / 2, "3π/4": 0.75 * np.pi}
    known |= {
        "1/(2*pi)": 0.5 / np.pi,
        "1/2*pi": np.pi / 2,
        "1e-3*2": 0.002,
        "\N{MINUS SIGN}.5": -0.5,
    }
    assert {text: values.number(text, "a") for text in known} == pytest.approx(known, rel=1e-15)
    for text in ("1/0", "1/2pi", "2**3", "1+1", "pipi", "1e999", "", "__import__('os')", "1/(0)"):
        with pytest.raises(ValueError, match="a needs a finite number"):
            values.number(text, "a")
    assert values.numbers("[-pi, 1/(4)]", "a") == [-np.pi, 0.25]
    assert values.with_x0_joined(["--x0", "-pi/2", "1/3", "p=1"]) == ["--x0=-pi/2 1/3", "p=1"]


def test_names_in_any_case_and_the_dimension(call):
    for line in ("Spectrum Skinny_Baker --weight WBA", "dimension SkinnyBaker"):
        code, out, _ = call(f"{line} --steps 2000 --json")
        assert code == 0 and json.loads(out)["dimension"] == pytest.approx(
            1 + np.log(2) / np.log(3)
        )
    assert "dimension: 1.63092975" in call("spectrum skinnybaker --steps 2000")[1]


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


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("spectrum lorenz", "Did you mean 'lorenz63"),
        ("spectrum henon c=1", "Known: a, b"),
        ("spectrum henon a=x", "a needs a finite number"),
        ("spectrum henon a", "NAME=VALUE"),
        ("spectrum henon a=1 a=2", "given twice"),
        ("spectrum henon a=1,4", "several values"),
        ("spectrum henon --steps 0", "`steps` must be at least 1"),
        ("spectrum henon --step 5", "unrecognized argument --step"),
        ("spectrum henon --x0 1", "needs 2 numbers"),
        ("spectrum henon --dt 1", "is a map"),
        ("spectrum henon --weight best", "Known: uniform"),
        ("spectrum my.py", "my.py:f"),
        ("spectrum none.py:f", "no file none.py"),
        ("spectrum my.py:f", "Known: by_dict, by_keyword"),
        ("spectrum my.py:by_dict a=1 b=1", "--x0"),
        ("spectrum my.py:by_dict a=1 --x0 1,1", "Add b=VALUE"),
        ("spectrum my.py:by_dict a=1 b=1 c=1 --x0 1,1", "never reads the parameter c"),
        ("spectrum my.py:by_keyword --x0 1,1", "Add a=VALUE"),
        ("spectrum my.py:with_numpy --x0 1", "my.py, line 13: `f` hands a traced value to NumPy"),
        ("spectrum my.py:broken --x0 1", "my.py, line 16: NameError"),
        ("spectrum typo.py:f --x0 1", "typo.py, line 1"),
        ("sweep henon a=1 --out s.nc", "nothing to sweep"),
        ("sweep henon a=1:2 --out s.nc", "FIRST:LAST:COUNT"),
        ("sweep henon a=1:2:300", "--out"),
        ("sweep henon a=1:2:3 --out s.xlsx", "ending in .nc (NetCDF) or .csv"),
        ("sweep henon a=1:2:3 --out none/s.csv", "no folder none"),
        ("sweep henon a=1:2:3 A=1", "a is given twice"),
        ("sweep henon a=1,0:1,4:3", "write a point"),
        ("sweep henon a=1:2:3 --analysis clasify", "Did you mean 'classify'"),
        ("sweep henon a=1:2:3 --analysis estimate --steps 5", "--steps has no meaning"),
        ("sweep henon a=1:2:3 --analysis sensitivity --plot p.png", "cannot draw"),
        ("orbit henon --out o.nc", "ending in .csv"),
        ("classify henon b=0,3", "write a point"),
        ("spectrum logistic --x0 0,1", "needs 1 number for logistic, not 2"),
        ("spectrum my.py:logistic r=3.2 --x0 0,1", "a function of one variable"),
        ("spectrum my.py:past_the_end --x0 0.1,0.2", "--x0 is too short"),
        ("spectrum my.py:field rate=2 --x0 1", "--dt 0.1"),
        ("spectrum my.py:decay --x0 1", "--dt 0.1"),
        ("sweep henon a=1:2:3 --plot none/p.png", "no folder none"),
        ("sweep henon a=1:2:3 --plot p.doc", "ending in .png"),
        ("sweep henon a=1:2:1e7 b=0:1:1e7 --out s.nc", "100,000,000,000,000 points"),
    ],
)
def test_a_mistake_gets_one_line(call, line, message):
    code, out, error = call(line)
    assert code == 2 and not out and error.count("\n") == 1 and message in error


@pytest.mark.parametrize(
    "content",
    [
        b"step,loss\n1,0.5\n",
        b"sample,status\nA,ok\n",
        b"\nstep,x[0]\n0,1.0\n",
        b" \n\n",
        b"sample,ok,status\nA,True,frozen\n",
        b"a,ok,status\n1,True,ok\nmy own remark\n",
        b"step,x[0],my own column\n0,1.0,2\n",
        "step,x[0]\n0,1.0\n".encode("utf-16"),
    ],
)
def test_a_users_own_table_is_never_replaced(call, tmp_path, content):
    (tmp_path / "lab.csv").write_bytes(content)
    for line in ("orbit henon", "sweep henon a=1,1.1"):
        code, _, complaint = call(f"{line} --steps 9 --out lab.csv")
        assert code == 2 and "no table of jaxlyap's" in complaint
    assert (tmp_path / "lab.csv").read_bytes() == content

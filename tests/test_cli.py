import io
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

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


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("spectrum lorenz", "Did you mean 'lorenz"),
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
        ("sweep henon a=1:2:3", "--out"),
        ("sweep henon a=1:2:3 --plot none/p.png", "no folder none"),
        ("sweep henon a=1:2:3 --plot p.doc", "ending in .png"),
        ("sweep henon a=1:2:1e7 b=0:1:1e7 --out s.nc", "100,000,000,000,000 points"),
    ],
)
def test_a_mistake_gets_one_line(call, line, message):
    code, out, error = call(line)
    assert code == 2 and not out and error.count("\n") == 1 and message in error

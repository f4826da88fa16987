import sys

import pytest

from jaxlyap._cli.main import main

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

def caret(x):
    return 1 - x^2

def with_math(x):
    import math
    return math.sin(x)

def round_brackets(x):
    return x(1)

def sine(x, k):
    return np.sin(k) * x

def formula(x, p):
    return np.float64(1) * (x * p["=a"]) ** p["@b"]

def driven(t, x, w):
    return w + 0 * x
"""


@pytest.fixture
def call(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my.py").write_text(MAPS)
    (tmp_path / "windows.py").write_text(MAPS, encoding="utf-16", newline="\r\n")
    (tmp_path / "typo.py").write_text("def f(x)\n")
    return lambda line: (main(line.split()), *capsys.readouterr())

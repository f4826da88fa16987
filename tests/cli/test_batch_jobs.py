"""The command in pipes and logs, and beside other people's files."""

import io
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl

from ..reference import clean_environment


@pytest.mark.slow
@pytest.mark.parametrize("closed", ["pipe", "descriptors"])
def test_closed_streams_lose_no_work_and_leave_the_exit_code(tmp_path, closed):
    reader, writer = os.pipe()
    os.close(reader)
    line = f"-m jaxlyap sweep logistic r=5,6 --analysis orbit --out {tmp_path}/r.csv".split()
    shell = ["sh", "-c", 'exec "$@" >&- 2>&-', "sh"] * (closed == "descriptors")
    streams = {"stdout": writer, "stderr": writer}
    done = subprocess.run([*shell, sys.executable, *line], env=clean_environment(), **streams)
    os.close(writer)
    assert done.returncode == 1 and set(pd.read_csv(tmp_path / "r.csv").status) == {"escaped"}


@pytest.mark.slow
def test_ctrl_c_during_the_import():
    # A job in the background hands down an ignored Ctrl-C, so this sets it back first.
    start = (
        "import os, sys, signal as s; s.signal(2, s.SIG_DFL); os.execv(sys.argv[1], sys.argv[1:])"
    )
    line = [
        sys.executable,
        "-c",
        start,
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "jaxlyap",
        "systems",
    ]
    process = subprocess.Popen(line, env=clean_environment(), stderr=subprocess.PIPE)
    next(line for line in process.stderr if b"numpy" in line)
    process.send_signal(signal.SIGINT)
    rest = process.communicate()[1]
    assert process.returncode == 130 and b"interrupted" in rest and b"Traceback" not in rest


def test_the_exit_code_of_a_sweep_and_quiet(call):
    code, _, error = call("sweep logistic r=5.0,6.0 --steps 2000")
    assert code == 1 and "no orbit is ok. The first is escaped" in error
    assert call("sweep logistic r=2.5,6.0 --steps 2000 --out r.csv --quiet") == (0, "", "")


def test_progress_is_redrawn_only_in_a_terminal(monkeypatch):
    for is_terminal in (False, True):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda is_terminal=is_terminal: is_terminal
        jl.sweep(jl.systems.Logistic(), over={"r": [2.5, 3.2]}, steps=2000, progress=True)
        assert "100%" in stream.getvalue() and ("\r" in stream.getvalue()) == is_terminal
    stream.close()
    del stream.isatty
    assert jl.spectrum(jl.systems.Logistic(), steps=2000, progress=True).ok


@pytest.mark.parametrize("name", ["p.png", "p.pdf", "p.svg"])
def test_only_our_own_figure_is_replaced_unless_by_force(call, tmp_path, name):
    (tmp_path / name).write_bytes(b"mine")
    line = f"orbit henon --steps 9 --plot {name}"
    code, _, error = call(line)
    assert code == 2 and "--force" in error and (tmp_path / name).read_bytes() == b"mine"
    assert call(f"{line} --force")[0] == call(line)[0] == 0
    assert (tmp_path / name).stat().st_size > 1000


def test_a_csv_is_read_back_as_it_was_meant(call, tmp_path):
    line = "sweep my.py:formula =a=-1,1 @b=0.5,1.0 --x0 1 --analysis orbit --steps 1 --out r.csv"
    assert call(line)[0] == call(line)[0] == 0
    table = pd.read_csv(tmp_path / "r.csv")
    assert list(table)[:2] == ["'=a", "'@b"]
    assert list(table.status) == ["not_a_number", "ok", "ok", "ok"]


def test_dt_follows_a_parameter_and_names_move_together(call, tmp_path):
    line = "sweep my.py:driven W=1:4:2 x0[0]=0:3:2 --together w,x0[0] --x0 0 --dt 2*pi/w"
    assert call(f"{line} --substeps 1 --analysis orbit --steps 1 --transient 1 --out r.csv")[0] == 0
    table = pd.read_csv(tmp_path / "r.csv")
    assert_allclose(table[["w", "x0[0]", "orbit"]], [[1, 0, 2 * np.pi], [4, 3, 3 + 2 * np.pi]])
    out = call("orbit my.py:driven w=4 --x0 0 --dt 2*pi/w --substeps 1 --steps 2")[1]
    assert_allclose(pd.read_csv(io.StringIO(out)).time, [0, np.pi / 2])

import numpy as np
import pytest

from jaxlyap._cli import values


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
        ("spectrum henon --step-tol 1e-6", "--step-tol is for flows"),
        ("spectrum rossler --step-tol 0.01", "must be at most"),
        (
            "spectrum rossler --step-tol 1e-6 --substeps 5",
            "--substeps for equal steps or --step-tol",
        ),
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
        ("spectrum my.py:logistic --x0 0.1", "Add r=VALUE"),
        ("spectrum my.py:logistic s=3 --x0 0.1", "Add r=VALUE"),
        ("spectrum my.py:sine --x0 0.1", "Add k=VALUE"),
        ("spectrum my.py:caret --x0 0.1", "Write x**2 for x^2"),
        ("spectrum my.py:with_math --x0 0.1", "Use jax.numpy instead"),
        ("spectrum my.py:round_brackets --x0 0.1", "Index with brackets"),
        ("spectrum my.py:driven w=1 --x0 0 --dt 2*pi/v", "Unknown parameter in --dt 'v'"),
        ("sweep logistic r=3:0.01:4", "write r=3:4:101"),
        ("sweep logistic r=4:-0.1:3", "write r=4:3:11"),
        ("sweep logistic r=0:0.1:1", "write r=0:1:11"),
        ("sweep logistic r=3:0.1:3.5", "write r=3:3.5:6"),
        ("sweep henon a=1:2:3 b=0:1:2 --together a,b", "a has 3, b has 2"),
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
        assert code == 2 and "no sign that jaxlyap wrote it" in complaint
    assert (tmp_path / "lab.csv").read_bytes() == content


def test_a_range_that_matlab_would_read_otherwise_is_questioned(capsys):
    for text, is_doubtful in {
        "20:0.5:30": True,
        "0:0.01:4": True,
        "0:1:50": False,
        "4:3:100": False,
    }.items():
        first, last, count = map(float, text.split(":"))
        assert list(values.assignments([f"r={text}"])[1]["r"]) == list(
            np.linspace(first, last, int(count))
        )
        assert ("MATLAB" in capsys.readouterr().err) == is_doubtful

"""Building and calling `yardstick.c`."""

import ctypes
import os
import platform
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

import jaxlyap as jl

Spectra = Callable[[np.ndarray], np.ndarray]
"""A function from values of the parameter to their spectra."""
_SOURCE = Path(__file__).with_suffix(".c")


def built(source: Path, **macros: int) -> ctypes.CDLL:
    """Compile a file of C for this CPU, and load it."""
    flags = ["-Ofast", "-march=native", "-fPIC", *(f"-D{k}={v}" for k, v in macros.items())]
    flags += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
    with tempfile.TemporaryDirectory() as folder:
        compiler = os.environ.get("CC", "cc")
        # Linking with -Ofast would switch subnormals off for the whole process.
        subprocess.run([compiler, *flags, "-c", source, "-o", f"{folder}/y.o"], check=True)
        subprocess.run(
            [compiler, "-shared", f"{folder}/y.o", "-o", f"{folder}/y.so", "-lm"], check=True
        )
        return ctypes.CDLL(f"{folder}/y.so")


def yardstick(x0: Sequence[float], lanes: int, steps: int) -> Spectra:
    """Build the yardstick for this CPU. The number of orbits must be a multiple of `lanes`."""
    return _loaded(built(_SOURCE, LANES=lanes, N=len(x0)), x0, steps)


def cuda_yardstick(x0: Sequence[float], steps: int) -> Spectra:
    """Build it for this machine's GPU, with one thread for each orbit."""
    flags = ["-O3", "-arch=native", "-shared", "-Xcompiler=-fPIC", "-DLANES=1", f"-DN={len(x0)}"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["nvcc", *flags, "-x", "cu", _SOURCE, "-o", f"{folder}/y.so"], check=True)
        return _loaded(ctypes.CDLL(f"{folder}/y.so"), x0, steps)


def _loaded(library: ctypes.CDLL, x0: Sequence[float], steps: int) -> Spectra:
    spectra = library.spectra
    array = np.ctypeslib.ndpointer(float)
    spectra.argtypes = [array, array, ctypes.c_long, array, ctypes.c_long, array]
    g = np.asarray(jl.weights.Bump()(np.arange(steps) / steps))
    weights = g / g.sum()

    def run(values: np.ndarray) -> np.ndarray:
        out = np.empty((len(values), len(x0)))
        if code := spectra(np.array(x0), values, len(values), weights, steps, out):
            raise RuntimeError(f"The kernel failed with CUDA's error {code}.")
        return -np.sort(-out)

    return run

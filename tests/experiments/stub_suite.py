"""A suite for the stand-ins for jaxlyap that `test_benchmarks.py` writes."""

import jaxlyap
from experiments.benchmarks.timing import Case, Job


def cases():
    for name in ("same", "changed", "new"):
        yield Case(name, Job(lambda name=name: getattr(jaxlyap, name), 1))

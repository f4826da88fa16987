import jax

from experiments.benchmarks import agreement
from jaxlyap._backend import device


def test_the_benchmarks_check_of_a_gpu(monkeypatch):
    forms = iter(["gpu", "cpu"] * len(agreement.CASES))
    monkeypatch.setattr(jax, "default_device", lambda _: device.tracing_for(next(forms)))
    agreement.check(jax.devices()[0])
    assert not list(forms)

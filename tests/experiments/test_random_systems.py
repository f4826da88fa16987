"""A small draw of the random systems, with one of each kind."""

import pytest

from experiments.random_systems.draw import judge

SEEDS = {
    "tent with a slow phase": 3, "random gain": 0, "Hopf": 3, "clock": 3, "hammer": 1,
    "pendulum": 0, "smooth noise": 7, "lag": 0,
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", SEEDS)
def test_a_random_system_has_the_exponents_that_it_was_built_with(name):
    verdict = judge(SEEDS[name], name)
    assert verdict.status == "ok", verdict
    assert verdict.miss < 8, verdict

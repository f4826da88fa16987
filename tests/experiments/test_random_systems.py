"""A small draw of the random systems, with one of each kind."""

import pytest

from experiments.random_systems import relations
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


@pytest.mark.slow
def test_a_random_flow_with_events_keeps_within_its_error_under_a_loose_tolerance():
    verdict = judge(SEEDS["hammer"], "hammer", is_loose=True)
    assert verdict.status == "ok" and "tol" in verdict.description, verdict
    assert verdict.miss < 8, verdict


FAMILIES = {
    "gradient": ["Ricker's 2-cycle"],
    "dt, origin and unit": ["rotor"],
    "lift": ["folded circle map", "forced circle map"],
    "black box": ["clipped epidemic", "Hénon"],
    "integrable": ["pendulum"],
    "another analysis": ["finite_time", "indicators"],
}


@pytest.mark.slow
@pytest.mark.parametrize("relation", FAMILIES)
def test_random_cases_keep_a_relation(relation):
    verdicts = [relations.judge(s, relation, f) for f in FAMILIES[relation] for s in range(4)]
    assert all(verdict.miss < 8 for verdict in verdicts if verdict.status == "ok"), verdicts
    assert sum(verdict.is_sound and verdict.status != "ok" for verdict in verdicts) <= 1, verdicts

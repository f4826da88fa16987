import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlyap as jl
from jaxlyap import systems

from ..models import (
    count_up,
)
from ..reference import (
    FIVE,
    lorenz_jacobians,
    qr_stretches,
    weight_values,
)


@pytest.mark.slow
def test_convergence_matches_numpy_at_every_weight_and_horizon():
    horizons, transient = [700, 10, 333], 25
    system = systems.DiscreteLorenz(nu2=1.8785)
    study = jl.convergence(system, horizons=horizons, transient=transient, k=2)
    # The frame after one step lets NumPy start from the same generic vectors.
    frame = np.asarray(jl.spectrum(system, steps=1, weight="uniform", k=2).frame)
    series = qr_stretches(list(lorenz_jacobians(1.8785, 725))[1:], frame)[transient - 1 :]
    expected = [[-np.sort(-weight_values(w, T) @ series[:T]) for T in horizons] for w in FIVE]
    assert_allclose(study.values, expected, rtol=0, atol=1e-12)
    assert study.weights == tuple(FIVE) and list(study.horizons) == horizons


def test_convergence_of_an_observable():
    study = jl.convergence(
        count_up, 0.0, horizons=[9.6, 250], weights=["uniform"], observable=lambda x: [x, 2 * x]
    )
    assert_allclose(study.values, [[[4.5, 9], [124.5, 249]]])

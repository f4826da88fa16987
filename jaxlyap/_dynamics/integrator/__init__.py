"""The explicit integrator under every kind of flow, and the bridge to Diffrax's solvers."""

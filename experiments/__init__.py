"""Scripts that each measure a claim. Run one as `python -m experiments.NAME`."""

import jax

# Before any JAX computation, so that jaxlyap can still configure XLA.
import jaxlyap  # noqa: F401

jax.config.update("jax_enable_x64", True)

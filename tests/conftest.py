import jax
import matplotlib
from hypothesis import settings

import jaxlyap  # noqa: F401  Before the first computation, so that it can configure XLA.

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")

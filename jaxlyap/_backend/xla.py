"""The settings of XLA that our speed depends on.

Before jax 0.12, XLA's CPU backend dispatches each operation of a loop body on its own unless the
body touches fewer than 1024 bytes, which makes a tangent step 20 to 30 times slower. The limit
can only be raised through XLA_FLAGS, before the backend starts.
"""

import functools
import os
import re
from typing import Any

import jax

from .._base import internals
from .._base.checks import warn
from .device import is_cpu

_FLAG = "--xla_backend_extra_options"
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
# Enough for a tile's chunk, twice over. More would also take a user's own big loops off the
# thread pool.
_BYTES = 1 << 22
"""A loop whose body touches up to this many bytes becomes one kernel, on a single thread."""
_OPT_OUT = "JAXLYAP_KEEP_XLA_FLAGS"
_too_late = False


def with_threshold(flags: str) -> str:
    """`flags` with the threshold added, and everything that was there kept."""
    if _OPTION in flags:
        return flags
    setting = f"{_OPTION}={_BYTES}"
    if _FLAG not in flags:
        return f"{flags} {_FLAG}={setting}".strip()
    # XLA reads only the last copy of a flag, so join the user's list instead of repeating it.
    return re.sub(rf"({_FLAG}=[\"']?)([^\s\"']?)", lambda m: _joined(m, setting), flags)


def _joined(match: re.Match[str], setting: str) -> str:
    return f"{match[1]}{setting}{',' if match[2] else ''}{match[2]}"


def configure() -> None:
    global _too_late
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ >= (0, 12) or os.environ.get(_OPT_OUT, "0") != "0" or _OPTION in flags:
        return
    _too_late = internals.backends_are_initialized()
    if not _too_late:
        os.environ["XLA_FLAGS"] = with_threshold(flags)


def quick_compiling() -> dict[str, Any]:
    """Options for one program on a CPU. With the older emitters it takes a fifth as long."""
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {"xla_backend_optimization_level": 0, **older}


def vectorises_small_products() -> bool:
    """Return whether XLA vectorises a vector times a small matrix inside a loop on a CPU.

    From jax 0.12.2 it emits scalar code, which halves the speed of a batch of small maps.
    """
    return jax.__version_info__ < (0, 12, 2)


def joins_long_loops() -> bool:
    """Return whether XLA makes one kernel of a small loop, however many operations it has."""
    return jax.__version_info__ < (0, 12, 2)


def reloads_quietly() -> bool:
    """Before that, with AVX-512, each program read from disk logs a false alarm of a crash."""
    return jax.__version_info__ >= (0, 10, 2)


@functools.cache
def warn_once() -> None:
    """Of a JAX that we cannot vouch for."""
    if jax.__version_info__[:2] > internals.NEWEST_TESTED:
        tested = ".".join(map(str, internals.NEWEST_TESTED))
        warn(
            f"jaxlyap is tested up to jax {tested}, not {jax.__version__}. Upgrade jaxlyap, or "
            f"install 'jax=={tested}.*'; until then, check a result that you already know."
        )
    if _too_late and is_cpu():
        warn(
            f"JAX {jax.__version__} had already started when jaxlyap was imported, so single "
            "orbits will run up to 30 times slower; results are the same. Import jaxlyap before "
            f"the first JAX computation (restart a notebook's kernel), or set {_OPT_OUT}=1 to "
            "silence this."
        )

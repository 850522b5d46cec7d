"""The only global state that the package touches, set once at import."""

import os
import pathlib

import jax

_LOOP_THRESHOLD = "xla_cpu_small_while_loop_byte_threshold"
# The bytes that one pass through a loop's body touches. A fused loop runs on one thread and without the matrix
# library, so the limit must stay below the bodies of other people's heavy loops.
_LARGEST_FUSED = 380_000
_BACKEND_OPTIONS = "--xla_backend_extra_options="


def _with_fused_loops(flags: str) -> str:
    """Add the option under which XLA compiles a small scan into one CPU kernel."""
    text = flags
    if flags.strip() and not flags.lstrip().startswith("--"):  # XLA then reads the flags from the file of that name
        try:
            text = " ".join(pathlib.Path(flags).read_text().splitlines())
        except (OSError, ValueError):
            return flags
    if _LOOP_THRESHOLD in text or _BACKEND_OPTIONS in text:
        return flags
    return f"{text} {_BACKEND_OPTIONS}{_LOOP_THRESHOLD}={_LARGEST_FUSED}".strip()


os.environ["XLA_FLAGS"] = _with_fused_loops(os.environ.get("XLA_FLAGS", ""))
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

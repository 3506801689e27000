"""What importing jaxmag changes in the process. The user's own choices win."""

import os
import sys

# Lets XLA compile a whole scan into one function instead of dispatching each operation,
# which is what makes a single trajectory or a single record fast on a CPU.
_WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"

flag_came_late = False  # XLA reads its flags once, when JAX first computes


def configure() -> None:
    """Turn on 64-bit floats and whole-loop compilation, without importing JAX."""
    global flag_came_late
    if "JAX_ENABLE_X64" not in os.environ:
        os.environ["JAX_ENABLE_X64"] = "1"
        if "jax" in sys.modules:
            sys.modules["jax"].config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    # XLA reads a value that does not start with dashes as the name of a file.
    if "xla_backend_extra_options" not in flags and flags.strip()[:2] in ("", "--"):
        os.environ["XLA_FLAGS"] = f"{flags} {_WHOLE_LOOPS}".strip()
        bridge = sys.modules.get("jax._src.xla_bridge")  # no public call asks without starting it
        flag_came_late = getattr(bridge, "backends_are_initialized", lambda: False)()

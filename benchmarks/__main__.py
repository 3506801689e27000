import argparse
import importlib
import os
import platform
import tempfile

PARTS = (
    "peers",
    "scaling",
    "native",
    "compiling",
    "gpu",
    "linear",
    "fitting",
    "tuning",
    "exact",
    "hyperfine",
    "streams",
    "laboratory",
    "sensors",
    "axes",
    "cells",
    "lock_in",
    "accuracy",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Measure jaxmag.")
parser.add_argument(
    "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: peers, scaling"
)
chosen = parser.parse_args().parts or PARTS[:2]
if unknown := set(chosen) - set(PARTS):
    parser.error(f"no such part: {', '.join(sorted(unknown))}")

cache = tempfile.TemporaryDirectory()  # so that compiling is timed from nothing
os.environ["JAXMAG_CACHE"] = cache.name
importlib.import_module("jaxmag")  # sets XLA's flags before JAX starts
jax = importlib.import_module("jax")
print(
    f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.default_backend()}, "
    f"{os.cpu_count()} cores"
)
for part in chosen:
    importlib.import_module(f"benchmarks.{part}").main()

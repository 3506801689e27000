"""Where the tests find their files."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests/cases"
FORMATS = ROOT / "tests/formats"

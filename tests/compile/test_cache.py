"""What names an entry of the cache, and what a new process does with a cut one."""

import os
import shutil
import subprocess
import sys
import zlib

from jaxmag.compile import cache
from places import ROOT


def test_an_edit_anywhere_in_the_package_gives_other_entries(tmp_path):
    shutil.copytree(ROOT / "jaxmag", tmp_path / "jaxmag", ignore=shutil.ignore_patterns("*.pyc"))
    with open(tmp_path / "jaxmag/model/sensors/atoms/moments.py", "a") as file:
        file.write("# edited\n")
    script = "from jaxmag.compile import cache; print(cache.SOURCE_DIGEST.hex(), cache.__file__)"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    digest, path = printed.split(maxsplit=1)
    assert str(tmp_path) in path
    assert digest != cache.SOURCE_DIGEST.hex()


def test_opening_deletes_what_jax_left_cut_short(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "decompress_executable", zlib.decompress)
    entry = zlib.compress(os.urandom(1000))
    contents = {"whole": entry, "cut": entry[:100], "empty": b""}
    for name, content in contents.items():
        (tmp_path / f"jit_{name}-cache").write_bytes(content)
    monkeypatch.setenv("JAXMAG_CACHE", str(tmp_path))
    assert cache.cache_folder() == tmp_path
    assert [path.name for path in tmp_path.glob("*-cache")] == ["jit_whole-cache"]

"""Imports point down and form no circle. Those inside functions and those for typing count too."""

import ast
import collections
import graphlib
import importlib
import re

from jaxmag.model.parts.base import Part
from jaxmag.model.parts.hooks import Hook, marked_method
from jaxmag.model.settings.kinds import BUILT_IN
from places import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxmag").rglob("*.py")
}


def list_layers():
    """From the bottom up, as the manual's table has them."""
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    return re.findall(r"^\| `(\w+)/` \|", page, re.M)


def list_imports(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            base = [*package[: len(package) - level + 1 if level else 0], *filter(None, [module])]
            for alias in node.names:
                names = (".".join([*base, alias.name]), ".".join(base))
                yield from [name for name in names if name in MODULES][:1]


GRAPH = {name: set(list_imports(path)) for name, path in MODULES.items()}


def test_imports_point_down():
    layers = list_layers()
    assert {path.parent.name for path in ROOT.glob("jaxmag/*/__init__.py")} == set(layers)
    for name, imported in GRAPH.items():
        if name not in ("jaxmag", "jaxmag.__main__"):
            below = {f"jaxmag.{layer}" for layer in layers[: layers.index(name.split(".")[1]) + 1]}
            assert {".".join(other.split(".")[:2]) for other in imported} <= below, name


def test_no_circle_of_imports():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_no_folder_is_crowded():
    assert len(list_layers()) <= 9
    files = [path for path in (ROOT / "jaxmag").rglob("*.*") if path.suffix != ".pyc"]
    sizes = collections.Counter(path.parent for path in files)
    assert {folder: size for folder, size in sizes.items() if size > 16} == {}


def test_the_tests_mirror_the_package():
    for path in (ROOT / "tests").rglob("test_*.py"):
        folder = path.parent.relative_to(ROOT / "tests")
        assert folder.name == "project" or (ROOT / "jaxmag" / folder).is_dir(), path


def test_the_loop_sees_no_unresolved_settings():
    for name, imported in GRAPH.items():
        if name.startswith("jaxmag.loop"):
            assert not re.search(r"\bSections\b", MODULES[name].read_text("utf-8")), name
            assert "jaxmag.model.settings.beliefs" not in imported, name


def test_only_the_runner_calls_a_kernel():
    callers = [name for name, path in MODULES.items() if "load_kernel" in path.read_text("utf-8")]
    assert sorted(callers) == ["jaxmag.compile.kernel", "jaxmag.compile.runner"]


def test_no_module_sets_a_name_in_another():
    """That would be an import that points up, or a change to the whole process."""
    stems = {name.rpartition(".")[2] for name in MODULES} | {"warnings"}
    for path in MODULES.values():
        tree = ast.parse(path.read_text("utf-8"))
        for node in tree.body:
            for target in getattr(node, "targets", ()):
                assert getattr(getattr(target, "value", None), "id", None) not in stems, path
        is_command = path.parent.name == "cli"  # which restores it when it returns
        assert is_command or "showwarning" not in ast.unparse(tree), path


def test_no_code_switches_on_a_kind_of_part():
    kinds = "|".join(["ExactAtoms", "Spline", *(kind.__name__ for kind in BUILT_IN)])
    switch = re.compile(
        rf"(?<!assert )(isinstance\(.*|type\(.*\) (is|in|not in|is not) .*|case )\b({kinds})\b"
    )
    assert [name for name, path in MODULES.items() if switch.search(path.read_text("utf-8"))] == []


def test_every_marked_method_answers_a_hook():
    """A slip in its name would leave the general answer in force."""
    modules = [importlib.import_module(name) for name in MODULES if name.startswith("jaxmag.model")]
    values = [value for module in modules for value in vars(module).values()]
    hooks = {value.name for value in values if isinstance(value, Hook)}
    kinds = {value for value in values if isinstance(value, type) and issubclass(value, Part)}
    marked = {name for kind in kinds for name in vars(kind) if marked_method(kind, name)}
    assert len(marked) > 30
    assert marked - hooks == set()

"""Imports point down and form no circle. Those inside functions and those for typing count too."""

import ast
import graphlib
import re

from places import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxmag").rglob("*.py")
}


def list_layers():
    """From the bottom up, as the manual's table has them from the top down."""
    page = (ROOT / "docs/architecture.md").read_text("utf-8").split("\n## ")[0]
    return re.findall(r"^\| `(\w+)` \|", page, re.M)[::-1]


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


def test_no_module_sets_a_name_in_another():
    """Such a hook would be an import that points up."""
    stems = {name.rpartition(".")[2] for name in MODULES}
    for path in MODULES.values():
        for node in ast.parse(path.read_text("utf-8")).body:
            for target in getattr(node, "targets", ()):
                assert getattr(getattr(target, "value", None), "id", None) not in stems, path


def test_no_code_switches_on_a_kind_of_part():
    from jaxmag.model.settings.kinds import BUILT_IN

    kinds = "|".join(["ExactAtoms", "Spline", *(kind.__name__ for kind in BUILT_IN)])
    switch = re.compile(
        rf"(?<!assert )(isinstance\(.*|type\(.*\) (is|in|not in|is not) .*)\b({kinds})\b"
    )
    assert [name for name, path in MODULES.items() if switch.search(path.read_text("utf-8"))] == []

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "jaxmag"
LAYERS = [
    "base",
    "records",
    "physics",
    "estimation",
    "loop",
    "studies",
    "io",
    "plots",
    "paper",
    "cli",
]


def imported_layers(path):
    package = ["jaxmag", *path.relative_to(PACKAGE).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, module = getattr(node, "level", 0), getattr(node, "module", None)
            base = package[: len(package) - level + 1] if level else []
            for alias in node.names:
                parts = ".".join([*base, *filter(None, [module]), alias.name]).split(".")
                if parts[0] == "jaxmag":
                    yield parts[1] if len(parts) > 1 else "the package itself"


def test_imports_point_down():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    for height, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            assert set(imported_layers(path)) <= set(LAYERS[: height + 1]), path

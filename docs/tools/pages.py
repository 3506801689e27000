"""A MkDocs hook for the pages that have no file in docs/.

They are the README, the guide for contributors, the notebooks with their stored figures, and the
API reference. That has one page for each table of names in python.md.
"""

import re
from pathlib import Path

import nbconvert
from mkdocs.structure.files import File
from nbconvert.preprocessors import CoalesceStreamsPreprocessor

ROOT = Path(__file__).parents[2]
_NAME = re.compile(r"^\| `(\w+)` \|", re.M)
_CONVENTION = "The examples assume `import jaxmag as jm` and `import numpy as np`."


def _list_reference():
    for section in (ROOT / "docs/python.md").read_text("utf-8").split("\n## ")[1:]:
        title = section.partition("\n")[0]
        if names := _NAME.findall(section):
            entries = "".join(f"\n\n::: jaxmag.{name}" for name in names)
            path = f"api/{title.lower().replace(' ', '-')}.md"
            yield path, f"# {title}\n\n{_CONVENTION}{entries}\n"


def _list_notebooks():
    exporter = nbconvert.MarkdownExporter(preprocessors=[CoalesceStreamsPreprocessor])
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, resources = exporter.from_filename(path, {"unique_key": path.stem})
        text = text.replace("![png]", "![The figure that the cell above draws]")
        yield f"notebooks/{path.stem}.md", f"{text}\n\n[Download this notebook]({path.name})\n"
        yield f"notebooks/{path.name}", path.read_bytes()
        yield from ((f"notebooks/{name}", image) for name, image in resources["outputs"].items())


def on_files(files, config):
    sources = {"index.md": "README.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
    top = [
        (page, (ROOT / source).read_text("utf-8").replace("](docs/", "]("))
        for page, source in sources.items()
    ]
    beside = [(name, (ROOT / name).read_bytes()) for name in ("LICENSE", "CITATION.cff")]
    for path, content in (*top, *beside, *_list_reference(), *_list_notebooks()):
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "python.md":
        markdown = _NAME.sub(r"| [`\1`][jaxmag.\1] |", markdown)
    if page.file.src_uri.startswith("notebooks/"):
        return markdown
    markdown = markdown.replace("](../CONTRIBUTING.md", "](CONTRIBUTING.md")
    return re.sub(r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)

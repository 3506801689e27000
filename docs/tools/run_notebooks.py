"""Run notebooks, and store their figures and text in them: `python docs/tools/run_notebooks.py`.

Without arguments it runs all. Progress bars and sliders are left out, since they need a kernel.
"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
_WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(path, folder):
    client = NotebookClient(
        nbformat.read(path, 4), timeout=900, record_timing=False, store_widget_state=False
    )
    client.comm_open_handlers = {}  # its answers to an output widget can leave the kernel asleep
    return client.execute(cwd=folder)


def store(path):
    with tempfile.TemporaryDirectory() as folder:
        notebook = execute(path, folder)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            kept = [output for output in cell.outputs if _WIDGET not in output.get("data", {})]
            cell.outputs = [] if "interact(" in cell.source else kept
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:] or NOTEBOOKS:
        store(path)

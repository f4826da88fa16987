"""Run every notebook, and fail on an error. With --save, keep the new outputs."""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=300, record_timing=False, store_widget_state=False).execute()
    print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    if "--save" in sys.argv:
        notebook.metadata.pop("language_info", None)
        for cell in notebook.cells:
            # A widget is dead without its kernel, and a warning would name local paths.
            if cell.cell_type == "code":
                is_widget = "ipywidgets.interact" in cell.source
                cell.outputs = [
                    out for out in cell.outputs if not is_widget and out.get("name") != "stderr"
                ]
        nbformat.write(notebook, path)

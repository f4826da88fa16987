"""Run every notebook, or those whose numbers are given.

With --save they run at full size, and keep their new outputs. Otherwise large charts are coarse.
"""

import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

BAR = "application/vnd.jupyter.widget-view+json"

if "--save" not in sys.argv:
    os.environ["JAXLYAP_SMALL"] = "1"
numbers = "".join(filter(str.isdigit, sys.argv[1:])) or "0-9"
for path in sorted(Path(__file__).parent.glob(f"[{numbers}]*.ipynb")):
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    client = NotebookClient(
        notebook, timeout=1800 if "--save" in sys.argv else 300, record_timing=False
    )
    client.widget_registry = {}  # Its stand-in for an output widget can stall the kernel.
    client.execute()
    print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)
    if "--save" in sys.argv:
        for transient in ("language_info", "widgets"):
            notebook.metadata.pop(transient, None)
        for cell in notebook.cells:
            # A widget is dead without its kernel, and a warning would name local paths.
            if cell.cell_type == "code":
                is_widget = "ipywidgets.interact" in cell.source
                cell.outputs = [
                    out
                    for out in cell.outputs
                    if not (is_widget or out.get("name") == "stderr" or BAR in out.get("data", ()))
                ]
        nbformat.write(notebook, path)

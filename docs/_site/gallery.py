"""This extension shows each notebook's first figure beside its link on the page of notebooks."""

import base64
import re
from pathlib import Path

import nbformat
from sphinx.application import Sphinx

_ITEM = re.compile(r"^- (\[.*?\]\(\.\./(notebooks/(.*?)\.ipynb)\))", re.MULTILINE)


def _first_figure(path: Path) -> bytes:
    cells = nbformat.read(path, as_version=4).cells
    outputs = (output.get("data", {}) for cell in cells for output in cell.get("outputs", ()))
    return base64.b64decode(next(data["image/png"] for data in outputs if "image/png" in data))


def _add_figures(app: Sphinx, page: str, source: list[str]) -> None:
    def with_figure(item: re.Match[str]) -> str:
        link, path, name = item.groups()
        figure = app.srcdir / "docs" / "generated" / f"{name}.png"
        figure.write_bytes(_first_figure(app.srcdir / path))
        return f"- [![A figure from the notebook](generated/{name}.png)](../{path}) {link}"

    if page == "docs/notebooks":
        source[0] = _ITEM.sub(with_figure, source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_figures)

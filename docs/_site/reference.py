"""This extension makes the API reference from the package's own docstrings and messages."""

import inspect
import re
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

import jaxlyap as jl

_MODULES = (jl.core, jl.weights, jl.systems, jl.plot)
_MAKERS_OF_MAPS = [
    "flow",
    "Event",
    "poincare",
    "hamiltonian",
    "sde",
    "random_map",
    "delay",
    "simulator",
]
_FUNCTIONS = [name for name in jl.__all__ if inspect.isfunction(getattr(jl, name))]
_CLASSES = [name for name in jl.__all__ if inspect.isclass(getattr(jl, name))]
_ANALYSES = ["spectrum", *(n for n in _FUNCTIONS if n not in ("spectrum", *_MAKERS_OF_MAPS))]


def _describe_class(kind: type) -> str:
    """Show a class without its constructor, which users never call."""
    options = ":members:", ":inherited-members: Module", ":special-members: __call__"
    return "\n   ".join([f"\n.. autoclass:: jaxlyap.{kind.__name__}()", *options]) + "\n"


def _write_pages(app: Sphinx, config: Any) -> None:
    """Write a page for each function and module. A result is on its first function's page."""
    pages = {"Event": ".. autoclass:: jaxlyap.Event\n"}
    undescribed = [getattr(jl, name) for name in _CLASSES]
    for name in _FUNCTIONS:
        pages[name] = f".. autofunction:: jaxlyap.{name}\n"
        result = inspect.signature(getattr(jl, name)).return_annotation
        if result in undescribed:
            undescribed.remove(result)
            pages[name] += _describe_class(result)
    for label in (jl.Status, jl.Regime):
        pages[label.__name__] = _describe_class(label)
    for module in _MODULES:
        pages[module.__name__] = f".. automodule:: {module.__name__}\n   :members:\n"
    folder = app.srcdir / "docs" / "generated"
    for name, text in pages.items():
        path = folder / f"{name.replace('.', '/')}.rst"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{name}\n{'=' * len(name)}\n\n{text}")


class PublicNames(SphinxDirective):
    """This directive lists the public names in groups, each with its docstring's first sentence."""

    def run(self) -> list[nodes.Node]:
        groups = {
            "Analyses": _ANALYSES,
            "Making maps": _MAKERS_OF_MAPS,
            "Modules": [module.__name__.removeprefix("jaxlyap.") for module in _MODULES],
        }
        lines = ["```{eval-rst}"]
        for title, names in groups.items():
            lines += [f".. rubric:: {title}", "", ".. autosummary::", "   :signatures: none", ""]
            lines += [*(f"   ~jaxlyap.{name}" for name in names), ""]
        return self.parse_text_to_nodes("\n".join([*lines, "```"]))


class Meanings(SphinxDirective):
    """This directive tabulates the names of `Status` or `Regime`, with their own texts."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        kind = getattr(jl, self.arguments[0])
        lines = ["| name | meaning |", "| --- | --- |"]
        for name, text in kind.meanings.items():
            text = text or "there is nothing to report."
            values = " *The values are NaN.*" * bool(kind is jl.Status and _has_failed(name))
            lines.append(f"| `{name}` | {text[0].upper()}{text[1:]}{values} |")
        return self.parse_text_to_nodes("\n".join(lines))


def _has_failed(status: str) -> Any:
    return jl.Status._first(status)._failed


def _escape_bars(app: Sphinx, what: str, name: str, member: Any, _: Any, lines: list[str]) -> None:
    """Keep an absolute value such as |x| from being read as a substitution of reStructuredText."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[number] = line.replace("|", r"\|")


def _link_names(app: Sphinx, page: nodes.document) -> None:
    """Link each mention of a public function, such as `spectrum`, to its description."""
    for literal in list(page.findall(nodes.literal)):
        name = re.sub(r"^(jl|jaxlyap)\.", "", literal.astext())
        is_public = name in (*_FUNCTIONS, *_CLASSES) or name != literal.astext()
        if is_public and type(literal.parent) in (nodes.paragraph, nodes.inline):
            link = addnodes.pending_xref(
                "", literal.deepcopy(), refdomain="py", reftype="obj", reftarget=f"jaxlyap.{name}"
            )
            literal.replace_self(link)


def _check_coverage(app: Sphinx, environment: BuildEnvironment) -> None:
    """Warn of any public name that the reference lacks, which fails the build."""
    described = environment.domains["py"].objects
    for module in (jl, *_MODULES):
        for name in module.__all__:
            if f"{module.__name__}.{name}" not in described:
                logging.getLogger(__name__).warning(f"{module.__name__}.{name} is not described.")


def setup(app: Sphinx) -> None:
    app.connect("config-inited", _write_pages, priority=100)
    app.connect("autodoc-process-docstring", _escape_bars)
    app.connect("doctree-read", _link_names)
    app.connect("env-check-consistency", _check_coverage)
    app.add_directive("public-names", PublicNames)
    app.add_directive("meanings", Meanings)

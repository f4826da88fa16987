"""These are Sphinx's settings for `make docs`.

The source folder is the repository's root, so that a relative link works both on the site and in a
plain file. The pages hold no table of contents, which is in `_site/contents.yml` instead.
"""

import sys
from pathlib import Path

import jaxlyap

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "jaxlyap"
release = jaxlyap.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_external_toc",
    "gallery",
    "mathml",
    "reference",
]

external_toc_path = "docs/_site/contents.yml"
include_patterns = ["*.md", "docs/**", "notebooks/*.ipynb", "experiments/*/results.md"]
exclude_patterns = [".*", "out", "jaxlyap", "tests", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are saved with their outputs, and `make test-notebooks` runs them.
nb_execution_mode = "off"

# Docstrings mark code with single backticks, as Markdown does.
default_role = "code"
# Curled quotes would spoil the primes in equations, so only dashes are typeset.
smartquotes_action = "D"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autosummary_generate = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"jaxlyap {release}"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"

"""Build the manual: the Markdown pages, a reference from the docstrings, and a gallery."""

import sys
from pathlib import Path
from typing import Any

import elephant_ppmt

sys.path.insert(0, str(Path(__file__).parent))

project = "elephant-ppmt"
author = "the elephant-ppmt developers"
project_copyright = f"2026, {author}"
release = elephant_ppmt.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["templates"]
templates_path = ["templates"]
html_theme = "furo"

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

autodoc_typehints = "none"  # the docstrings give the types in plainer words
default_role = "code"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "download_all_examples": False,
    "write_computation_times": False,
    "within_subsection_order": "FileNameSortKey",
    "remove_config_comments": True,
    # The examples on real recordings are not run here. They show the figures in docs/figures.
    "filename_pattern": r"examples[/\\]\w+\.py",
    "image_scrapers": ["gallery_hooks.saved_figure"],
    "reset_modules": ["matplotlib"],
}


def setup(app: Any) -> None:
    """Give the result's class its public name, once the gallery has run.

    Neo needs it to be called Block, but Sphinx would take that for an alias and show no methods.
    """

    def rename(*_: Any) -> None:
        elephant_ppmt.EvolutionarySpectrum.__name__ = "EvolutionarySpectrum"

    app.connect("env-before-read-docs", rename)

"""Sphinx's settings for `make docs`."""

import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx

import gpulls

project, release = "gpulls", gpulls.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
templates_path = exclude_patterns = ["_site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"  # `lstsq` in a docstring links to it, and any other text is code
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_attr_annotations = False

html_theme = "furo"
html_title = f"gpulls {release}"
html_css_files = ["site.css"]
html_static_path = ["_site/site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ", True


def write_formula(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    writer.body.append(tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def escape_bars(*arguments: Any) -> None:
    """In a docstring |x| is an absolute value, and not a substitution."""
    lines = arguments[-1]
    lines[:] = [line if ">>>" in line else re.sub(r"\|", r"\\|", line) for line in lines]


def trim_examples(app: Sphinx, page: str, source: list[str]) -> None:
    """doctest needs a blank line at the end of each example, and a reader does not."""
    source[0] = source[0].replace("\n\n```\n", "\n```\n")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("source-read", trim_examples)

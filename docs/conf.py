"""The settings of the manual, which ``make docs`` builds."""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

import bundletr

logger = logging.getLogger(__name__)

project = "bundletr"
release = bundletr.__version__
html_title = f"bundletr {release}"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "py:obj"  # so that `minimize` in a docstring is a link
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "ExampleTitleSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "capture_repr": (),
}

html_theme = "pydata_sphinx_theme"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"  # which browsers show by themselves, with no script and no network
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {page: [] for page in ("tutorial", "benchmarks", "glossary", "bibliography")}
html_theme_options = {"header_links_before_dropdown": 8, "navigation_with_keys": False}


def link_the_pages(
    app: Sphinx, what: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """A docstring names a page by its file, for readers of `help`. Here that becomes a link."""
    lines[:] = [re.sub(r"``docs/([\w-]+)\.md``", r":doc:`/\1`", line) for line in lines]


def write_formula(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML. The converter copies a command that it does not know."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    for command in re.findall(r"\\[a-zA-Z]+", mathml):
        logger.warning("%s has no form in MathML", command, location=node)
    if is_block:
        mathml = f'<div class="formula">{mathml}</div>\n'
    translator.body.append(mathml)
    raise nodes.SkipNode


# An address with a host: as the source of any element, in a <link>, or in a style sheet.
REMOTE = re.compile(
    r"""(?:<\w[^<>]*\s(?:src|srcset|data)=|<link\s[^<>]*href=|url\(|@import\s*)"""
    r"""["']?((?:https?:)?//[^"'\s)>]+)"""
)


def refuse_remote_files(app: Sphinx, error: Exception | None) -> None:
    """Warn of each file that a page would load from another host."""
    for pattern in ("*.html", "*.css"):
        for path in Path(app.outdir).rglob(pattern):
            for address in REMOTE.findall(path.read_text(encoding="utf-8")):
                logger.warning("%s loads %s, so it needs a network", path, address)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("autodoc-process-docstring", link_the_pages)
    app.connect("build-finished", refuse_remote_files)

"""Sphinx's settings. `make docs` builds the site from what `gather.py` collects."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import vbdr

project, release, author = "vbdr", vbdr.__version__, "the vbdr developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"vbdr {release}", False
html_static_path, html_css_files = ["style"], ["manual.css"]
html_math_renderer, html_show_sourcelink, html_copy_source = "mathml", False, False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
myst_update_mathjax, nb_execution_mode = False, "off"
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", True
default_role, napoleon_use_ivar, napoleon_attr_annotations = "literal", True, False
toc_object_entries_show_parents = "hide"
strip_signature_backslash = True  # or names such as `converged_` lose their underscore


def _renderer(display):
    """MathML, which browsers draw themselves, so that the site needs no script from elsewhere."""

    def visit(writer, node):
        markup = convert(node.astext(), display=display)
        writer.body.append(f'<div class="math">{markup}</div>' if display == "block" else markup)
        raise nodes.SkipNode

    return visit, None


def _short_defaults(_, what, name, obj, options, signature, annotation):
    """A part that is a default is shown by its class alone."""
    return signature and re.sub(r"=([A-Z]\w+)\((?:[^()]|\([^()]*\))*\)", r"=\1()", signature), None


def setup(app):
    app.add_html_math_renderer("mathml", _renderer("inline"), _renderer("block"))
    app.connect("autodoc-process-signature", _short_defaults)

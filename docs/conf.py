"""Sphinx builds the site from these pages and from the docstrings."""

import jaxmcad

project, version, author, copyright = "jaxmcad", jaxmcad.__version__, "The jaxmcad authors", "The jaxmcad authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_sourcelink = "furo", "jaxmcad", False
default_role = "code"  # Docstrings put code in single backticks.
myst_heading_anchors = 3
myst_fence_as_directive = ["math"]  # The form in which code hosts typeset formulas too.
autodoc_typehints = "none"  # The docstrings give the shapes in words.
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_attr_annotations = False

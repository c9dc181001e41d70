"""Sphinx settings."""

import doctest

import aziad_sm

project = "aziad_sm"
release = aziad_sm.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.doctest", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "py:obj"
html_theme_options = {"page_width": "1100px", "body_max_width": "none"}
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
doctest_global_setup = """
import warnings
import matplotlib
import aziad_sm
matplotlib.use("Agg")
warnings.simplefilter("ignore", aziad_sm.BoundaryWarning)
"""
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

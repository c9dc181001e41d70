"""Sphinx settings."""

import doctest

from docutils import nodes
from docutils.parsers.rst import Directive
from docutils.statemachine import StringList

import aziad_sm
from aziad_sm._fitting.capabilities import KINDS, REFUSALS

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

# How a user makes each kind of fit, where its name in the code does not say.
KIND_LABELS = {
    "survey": '``sample_weights`` or ``cov_type="survey"``',
    "quasi": "``quasi=True``",
    "robust": 'Any ``cov_type`` but ``"nonrobust"``',
    "constraints": "``fit_constrained``",
    "penalty": "``fit_regularized``",
    "HAC or two-way": "HAC or two-way clustered errors",
    "truncation": "``truncation=0``",
    "random effects": "Random effects",
    "crossed": "Crossed random effects",
    "continuous": "A continuous baseline",
}


class Capabilities(Directive):
    """The table of what each kind of fit refuses, from the one that the code uses."""

    def run(self) -> list:
        lines = [".. list-table::", "   :header-rows: 1", "", "   * - Kind of fit"]
        lines += ["     - What it refuses", "     - Why such a method is not valid"]
        for kind, known in KINDS.items():
            refused = ", ".join(f"``{x}``" for x, kinds in REFUSALS.items() if kind in kinds)
            reason = known.reason[0].upper() + known.reason[1:]
            lines += [
                f"   * - {KIND_LABELS.get(kind, kind)}",
                f"     - {refused}",
                f"     - {reason}.",
            ]
        container = nodes.container()
        self.state.nested_parse(StringList(lines), 0, container)
        return container.children


def setup(app) -> None:
    app.add_directive("capabilities", Capabilities)

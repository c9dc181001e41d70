"""Wald tests that know both parts of a model, and its boundaries."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi

from .._checks import choose, strict
from .estimates import Estimates


class WaldTests(Estimates):
    """Tests of linear hypotheses."""

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """A Wald test of a joint linear hypothesis, with statsmodels' arguments.

        Raises
        ------
        ValueError
            If the hypothesis involves a parameter on a boundary.
        """
        constraint = patsy.DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
        coefficients, constants = constraint.coefs, constraint.constants
        if cov_p is None and invcov is None:
            errors = np.sqrt(np.diag(self.cov_params(coefficients)))[:, None]
            if np.isnan(errors).any():
                raise ValueError(
                    "The hypothesis involves a parameter on a boundary "
                    f"({'; '.join(self.boundary)}), where Wald tests fail. Use lr_test."
                )
            # In units of their errors, constraints on very different scales keep their rank.
            errors = np.where(errors > 0, errors, 1)
            coefficients = coefficients / errors
            constants = constants / errors
        return super().wald_test(
            (coefficients, constants), cov_p, invcov, use_f, df_constraints, scalar=scalar
        )

    def _terms(self) -> dict[str, dict[str, Any]]:
        """Each term of both parts, with its parameters' positions and its coding."""
        model, terms, start = self.model, {}, 0
        designs = {} if model._formula is None else model._formula.designs
        parts = (
            ("exog_infl", model._layout.zero_names, model._family.zeros.term),
            ("exog", model._layout.main_names, ""),
        )
        for part, names, prefix in parts:
            single: list[Any] = [
                {"name": name, "columns": (i, i + 1)} for i, name in enumerate(names or [])
            ]
            for term in designs[part]["terms"] if part in designs else single:
                places = start + np.arange(*term["columns"])
                terms[prefix + term["name"]] = {
                    **term,
                    "places": places,
                    "design": designs.get(part),
                }
            start += len(names or [])
        return terms or {name: {"places": np.array([i])} for i, name in enumerate(model.exog_names)}

    @strict
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test of each term of both parts.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, each with a name.
        combine_terms : list of str, optional
            For each string, one joint test of the terms of both parts whose names contain it.
        scalar : bool
            Accepted as in statsmodels; the statistics are always scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Zero-part terms have the prefix of their coefficients. A term on a boundary is NaN.
        """
        identity, terms = np.eye(len(self.params)), self._terms()
        tests = [
            (name, identity[term["places"]])
            for name, term in terms.items()
            if len(term["places"]) > skip_single
        ]
        for text in combine_terms or []:
            places = [
                place for name, term in terms.items() if text in name for place in term["places"]
            ]
            if not places:
                raise ValueError(f"No term contains {text!r}. The terms are {', '.join(terms)}.")
            tests.append((text, identity[places]))
        tests += list(extra_constraints or [])
        rows = []
        for _, constraint in tests:
            if (
                isinstance(constraint, np.ndarray)
                and not self._uncertainty.estimable(np.atleast_2d(constraint)).all()
            ):
                rows.append([np.nan, np.nan, len(np.atleast_2d(constraint))])
            else:
                test = self.wald_test(constraint)
                rows.append(
                    [
                        float(test.statistic),
                        float(test.pvalue),
                        int(test.df_num if self.use_t else test.df_denom),
                    ]
                )
        table = pd.DataFrame(
            rows, [name for name, _ in tests], ["statistic", "pvalue", "df_constraint"]
        )
        if self.use_t:
            table["df_denom"] = self._df
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    @strict
    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Compare every pair of a factor's levels, with p-values adjusted for multiple testing.

        Parameters
        ----------
        term_name : str
            A factor's term, as ``wald_test_terms`` names it: ``"health"``, ``"inflate_health"``.
        method : str or list of str
            The adjustment, as in ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The level of the adjusted tests.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
        """
        factors = {
            name: term
            for name, term in self._terms().items()
            if len(term.get("factors", ())) == 1 and term["blocks"][0]["contrasts"]
        }
        if not factors:
            raise ValueError("t_test_pairwise needs a model from a formula with a factor.")
        term = factors[choose("term_name", term_name, factors)]
        code = term["factors"][0]
        coding = term["blocks"][0]["contrasts"][code][0]
        levels = term["design"]["factors"][code]["levels"]
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(
                f"factor_labels must have {len(levels)} entries, not {len(factor_labels)}."
            )
        levels = levels if factor_labels is None else factor_labels
        pairs = list(itertools.combinations(range(len(levels)), 2))
        contrasts = np.zeros((len(pairs), len(self.params)))
        labels = [f"{levels[b]}-{levels[a]}" for a, b in pairs]
        contrasts[:, term["places"]] = [coding[b] - coding[a] for a, b in pairs]
        known = self._uncertainty.estimable(contrasts)
        if not known.any():
            raise ValueError(f"{term_name} is on a boundary, where Wald tests fail. Use lr_test.")
        frame = t_test_multi(
            self, contrasts[known], method, alpha, contrast_names=np.array(labels)[known]
        ).reindex(labels)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )

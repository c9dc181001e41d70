"""What a user is told about the error of the integral over the random effects."""

from __future__ import annotations

import numpy as np

from .._estimation.nested.finer_rule import finer_nodes
from .record import Fit

# Biases in standard errors, at which a 95% interval covers 94% and 83% of the time.
_NOTABLE, _GRAVE = 0.25, 1.0
_GRAVE_A_ROW, _LEAST_GRAVE = 0.05, 3.0  # errors of the log-likelihood
_UNSETTLED = 1e-3
_FLAT_SHARE = 1 / 3000  # a flat group can bend the likelihood as much as 600 others
_ENOUGH_NODES = 9


def _largest_bias(fit: Fit) -> tuple[str, float]:
    """The parameter that a finer rule would move most, and by how many standard errors."""
    found = fit.estimates
    assert found.params_change is not None
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(found.public(found.standard_cov)))
        ratios = np.nan_to_num(found.params_change / errors, posinf=0, neginf=0)
    place = int(np.abs(ratios).argmax())
    return fit.spec.names[place], float(ratios[place])


def remedy(fit: Fit) -> str:
    spec, nodes = fit.spec, fit.family.nodes or 1
    if spec.with_nodes(None).family.nodes is None:
        return "Leave n_nodes out, for adaptive quadrature."
    if not spec.layout.crossed:
        for more in range(max(_ENOUGH_NODES, finer_nodes(nodes)), max(nodes, 3), -1):
            if spec.rows is None or not spec.quadrature_refusal(more):
                return f"Use fit(n_nodes={more}), for quadrature."
    return "No finer rule is available for these groupings. Drop the one with the smallest groups."


def integration_cautions(fit: Fit, grave: bool) -> list[str]:
    """For a summary, or only those ``grave`` enough for a warning."""
    found = fit.estimates
    if found.quadrature_error > _UNSETTLED:
        return [
            "The quadrature has not settled: its last step moved the groups' log-likelihoods by "
            f"{found.quadrature_error:.2g} in all. The random effects may be too wide or too many "
            "for these groups."
        ]
    if found.params_change is None:
        return []
    cautions = _bias_cautions(fit, grave)
    if found.flat_share > _FLAT_SHARE:
        cautions.append(
            "Laplace's approximation is unreliable here: the effects of some groups are far from "
            "normal, as when zeros could be extra zeros or low counts. Standard errors can be off "
            f"by a factor of two, above all an sd's. {remedy(fit)}"
        )
    return cautions


def _bias_cautions(fit: Fit, grave: bool) -> list[str]:
    found = fit.estimates
    rule = "Laplace's approximation" if found.nodes == 1 else f"Quadrature with {found.nodes} nodes"
    if not np.isfinite(found.llf_change):
        return [f"{rule} could not be checked against a finer rule."] * (not grave)
    name, ratio = _largest_bias(fit)
    far_off = abs(found.llf_change) > max(_GRAVE_A_ROW * fit.layout.nobs, _LEAST_GRAVE)
    if abs(ratio) < (_GRAVE if grave else _NOTABLE) and not far_off:
        return []
    # The bias is predicted by one Newton step, which is too rough to give a large one's size.
    size = "a standard error or more"
    if abs(ratio) < _GRAVE:
        size = f"about {abs(ratio):.1f} standard errors"
    moved = f"{'raise' if ratio > 0 else 'lower'} {name} by {size}"
    return [
        f"{rule} is biased here, as groups carry little information. A finer rule would "
        f"{f'{moved}, and ' * (abs(ratio) >= _NOTABLE)}change the log-likelihood at these "
        f"estimates by {found.llf_change:+.1f}. {remedy(fit)}"
    ]

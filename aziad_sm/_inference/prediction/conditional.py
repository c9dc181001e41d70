"""Predictions given each group's own effects, and the test that there are any."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..._checks import choose, warn
from ..._estimation.covariance.information import free_directions
from ..._estimation.mixed.modes import find_modes, modal_effects
from ..._estimation.mixed.panel import Panel
from ..._estimation.model.likelihood import Predictors
from ..._fitting.record import Fit
from ..._input.new_rows import Rows
from ..._numerics.jets import Jet
from ..._numerics.types import Array

KINDS = ("average", "conditional", "zero")


def with_effects(fit: Fit, rows: Rows, kind: str) -> Rows:
    """The rows with their effects averaged over, at their groups' modes, or at zero.

    A group that the fit has not seen has only the effects' distribution to go by.
    """
    effects, design = fit.family.effects, rows.predictors.design
    if choose("effects", kind, KINDS) == "average":
        return rows
    if effects is None or design.random is None or fit.estimates.modes is None:
        raise ValueError(f"effects={kind!r} is for models with random effects, and this has none.")
    if kind == "zero":
        return replace(
            rows, predictors=Predictors(fit.family, replace(design, random=0 * design.random))
        )
    if rows.groups is None:
        assert fit.layout.grouping is not None
        name = fit.layout.grouping["name"]
        raise ValueError(f"effects='conditional' needs each new row's group: the column {name!r}.")
    if rows.groups.max() < 0:
        warn(
            "None of these rows' groups was in the fit, so each gets the average over the effects."
        )
    columns = design.random[0] * (rows.groups >= 0)
    design = design.moved_by(columns * fit.estimates.modes[rows.groups].T, effects.main)
    predictors = Predictors(
        fit.family, replace(design, random=(rows.predictors.design.random - columns))
    )
    return replace(rows, predictors=predictors, conditioned=columns)


@dataclass(frozen=True)
class ModeErrors:
    """How each group's modes move with the parameters, and their covariance given those."""

    slopes: Array
    covariance: Array

    @classmethod
    def of(cls, fit: Fit) -> ModeErrors:
        panel, params = Panel(fit.problem.standard), fit.problem.point(fit.params)
        point, free = panel.point(params), free_directions(fit.estimates.bread)
        modes = find_modes(panel, point, exact=True)
        here = modal_effects(panel, params, modes)
        moved = [
            modal_effects(panel, x, find_modes(panel, panel.point(x), modes, True))
            for x in params + 1e-4 * free.T
        ]
        slopes = np.moveaxis(np.reshape(moved, (-1, *here.shape)) - here, 0, -1) / 1e-4
        root = panel.loading(point) @ modes.frames(True)[1]
        return cls(
            np.nan_to_num(slopes) @ np.linalg.pinv(free) @ fit.problem.inverse,
            root @ root.transpose(0, 2, 1),
        )

    def added_by(self, fit: Fit, rows: Rows, jet: Jet, shares: Array | None) -> tuple[Array, Array]:
        """To each row's gradient; and to its variance, or to that of the average."""
        effects, main = fit.family.effects, rows.predictors.main_index
        assert effects is not None and rows.conditioned is not None and rows.groups is not None
        targets = effects.targets(main)
        pulls = np.array(
            [np.ravel(jet.first.get(i, 0.0)) * x for i, x in zip(targets, rows.conditioned)]
        ).T
        gradient, covariance = (
            np.einsum("ra,rap->rp", pulls, self.slopes[rows.groups]),
            self.covariance,
        )
        if shares is None:
            return gradient, np.einsum("ra,rab,rb->r", pulls, covariance[rows.groups], pulls)
        sums = np.zeros(covariance.shape[:2])
        np.add.at(sums, rows.groups[shares > 0], (pulls * shares[:, None])[shares > 0])
        return gradient, np.einsum("ga,gab,gb->", sums, covariance, sums)[None]


def against_no_effects(fit: Fit) -> tuple[float, float]:
    """The likelihood ratio, and its p-value for a null on the boundary (Self and Liang 1987).

    For one effect that is half a chi-square's tail. For more it is the upper bound that holds
    whatever the mixture's weights are.
    """
    effects, found = fit.family.effects, fit.estimates
    assert effects is not None and found.llf_without_effects is not None
    statistic, size = max(2 * (found.llf - found.llf_without_effects), 0), len(effects.ranges)
    tails = stats.chi2.sf(statistic, range(max(size - 1, 1), size + 1))
    return statistic, max(float(tails.sum() / 2), 1e-300) if statistic > 1e-5 else 1.0

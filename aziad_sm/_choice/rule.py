"""The rule of the choice: who beats whom, and who is best of those that are left."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from .._fitting.record import Fit
from .._inference.comparison import large_sample
from .._inference.comparison.one_step_ratios import one_step_test
from .._inference.resampling.bootstrap import Bootstrap, MonteCarloResult
from .candidates import TIE, first_twins, leading_group, lowest


def compare(
    fits: dict[str, Fit], table: pd.DataFrame, tests: Bootstrap, alpha: float
) -> tuple[pd.DataFrame, list[MonteCarloResult]]:
    """The p-values of the passing models against their rivals, and the tests that resampled."""
    aic, twins = table["aic"], first_twins(fits)
    passing = list(table.index[table["ks_pvalue"] > alpha])

    def rivals_of(null: str) -> list[str]:
        comparable = (x for x in fits if fits[x].family.group == fits[null].family.group)
        return [x for x in comparable if x in passing or aic[x] < aic[null] - TIE]

    columns = list(dict.fromkeys([*passing, *(x for null in passing for x in rivals_of(null))]))
    numbers = {name: i for i, name in enumerate(x for x in fits if twins[x] == x)}
    pairs = [(a, b) for a in passing for b in rivals_of(a) if a != b and {a, b} <= numbers.keys()]
    found, outcomes = {(name, name): 1.0 for name in passing}, list[MonteCarloResult]()

    def record(some: list[tuple[str, str]], done: list[MonteCarloResult]) -> None:
        found.update({pair: outcome.pvalue for pair, outcome in zip(some, done)})
        outcomes.extend(done)

    def simulated(null: str, rival: str) -> MonteCarloResult:
        stepped = one_step_test(fits[null], fits[rival], tests.plan, "auto")
        shortcut = partial(large_sample.cox, alpha=alpha)
        return stepped or tests.lr([(numbers[null], numbers[rival])], shortcut, local=True)[0]

    if all(fit.problem.solver_design is None for fit in fits.values()):
        record(pairs, tests.lr([(numbers[a], numbers[b]) for a, b in pairs]))
    else:
        found.update(
            {(a, b): large_sample.without_resampling(fits[a], fits[b], alpha) for a, b in pairs}
        )
        # Refits are dear: try the simplest first, and stop at one that nothing beats.
        for null in sorted(passing, key=lambda name: (len(fits[name].params), aic[name])):
            threats = [(a, b) for a, b in pairs if a == null and aic[b] < aic[a] - TIE]
            for pair in sorted(threats, key=lambda pair: aic[pair[1]]):
                if np.isnan(found[pair]) and not any(found[x] <= alpha for x in threats):
                    record([pair], [simulated(*pair)])
            if null in numbers and not any(found[pair] <= alpha for pair in threats):
                break
    cells = [[found.get((twins[a], twins[b]), np.nan) for b in columns] for a in passing]
    index, header = pd.Index(passing, name="null"), pd.Index(columns, name="alternative")
    return pd.DataFrame(cells, index, header, dtype=float), outcomes


def beaten_by(lr_pvalues: pd.DataFrame, table: pd.DataFrame, alpha: float) -> dict[str, list[str]]:
    """For each passing model, those of lower AIC that reject it."""
    aic = table["aic"]
    return {
        name: [other for other, p in row.items() if p <= alpha and aic[other] < aic[name] - TIE]
        for name, row in lr_pvalues.iterrows()
    }


def choose_best(
    fits: dict[str, Fit], table: pd.DataFrame, lr_pvalues: pd.DataFrame, alpha: float
) -> tuple[str, bool]:
    """The best model, and whether it fits."""
    left = [name for name, rivals in beaten_by(lr_pvalues, table, alpha).items() if not rivals]
    families = {name: fits[name].family for name in left or fits}
    group = leading_group(families.values(), next(iter(fits.values())).layout.n_zeros > 0)
    ranked = table.loc[[name for name, family in families.items() if family.group == group]]
    if left:
        # The same smooth has slightly other degrees of freedom in each model.
        sizes = np.array([len(fits[name].params) for name in ranked.index])
        ranked = ranked[sizes == sizes.min()]
    return lowest(ranked["aic"].to_dict(), families), bool(left)


def none_fits(table: pd.DataFrame, alpha: float) -> str:
    reason = f"no model passes the KS test at level {alpha:g}"
    if (table["ks_pvalue"] > alpha).any():
        reason = "each model that passes the KS test is beaten by one that fails it"
    return f"None of the candidates fits: {reason}."

"""Choosing a model for one outcome: KS tests, then likelihood ratios."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from .._checks import flag, level, no_effect, strict, warn
from .._distributions.zeros import HURDLE
from .._inference.resampling import bootstrap
from .._input.formula_reading import caller_names, read_formula
from .._input.reading import read_arrays
from .._models.model import results_of
from . import rule
from .candidates import (
    COLUMNS,
    chosen,
    fit_candidates,
    guess_note,
    ks_tests,
    suited_to,
    table_row,
)
from .model_choice import ModelChoice


@strict
def select_model(
    endog_or_formula: Any,
    data: Any = None,
    *,
    candidates: Any = None,
    method: str = "parametric",
    n_resamples: int = 999,
    alpha: float = 0.05,
    rng: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    trials: Any = None,
    inflation: str = "logit",
    missing: str | None = None,
    eval_env: Any = 0,
    stop_early: bool = True,
    offset_infl: Any = None,
    sample_weights: Any = None,
    dispersion: str | None = None,
    censor_above: Any = None,
    truncation: int | None = None,
    ones: str | None = None,
    var_weights: Any = None,
) -> ModelChoice:
    """Find the distribution that an outcome follows.

    Every candidate is fitted and KS-tested. One is beaten if another, passing or not, has a lower
    AIC and rejects it by likelihood ratio. The best is the passing, unbeaten model with the fewest
    parameters, then the lowest AIC, then zero-inflated before an identical hurdle. If there is
    none, it has the lowest AIC.

    Parameters
    ----------
    endog_or_formula : array_like or str
        The outcome, or a formula ``"y ~ x | z"``. Plain models ignore ``| z``. If one candidate's
        random effects need Laplace's approximation, all are fitted with it.
    data : DataFrame, optional
        The data for a formula.
    candidates : list, optional
        Classes, class names or AZIAD's short names, such as ``"zinb"``, ``"bnbh"`` and ``"nb1"``.
        The default is the 15 count models for counts, and else the continuous models that the
        data allow. With covariates it has the beta-binomial only if ``trials`` is given.
        ``"all"`` adds the generalised and Conway-Maxwell Poisson, binomial, beta, truncated normal,
        Tobit and Tweedie where they apply, and with covariates ``"NegativeBinomial(p=1)"`` and
        ``"GeneralizedPoisson(p=2)"``, each in its three forms. ``"continuous"`` is ``"all"`` for
        amounts that are whole numbers, such as hours or dollars, and would pass for counts.
    method, n_resamples, rng, n_jobs, progress : optional
        For both kinds of test, as in `FitResults.ks_test`. With ``n_resamples=0`` there are no
        tests, and the lowest AIC is chosen.
    alpha : float
        The level of the tests. A model passes if its p-value is greater.
    offset, offset_infl, exposure, freq_weights, trials, inflation, missing, eval_env : optional
        As for the models. ``trials`` goes to the binomial and beta-binomial ones only.
    stop_early : bool
        End each test once its verdict at ``alpha`` is settled. Its p-value stays valid, but is
        coarse when far from ``alpha``.
    sample_weights : array_like or str, optional
        With ``n_resamples=0`` only, since the tests need independent, unweighted rows. The
        ranking is by the design-based AIC.
    dispersion : str, optional
        With a formula: terms such as ``"~ w"``, for the candidates that have a shape.
    censor_above, truncation, ones, var_weights : optional
        As for the models. The default candidates are then those that take the option.

    Returns
    -------
    ModelChoice
    """
    alpha = level(alpha)
    plan = bootstrap.Plan.checked(method, n_resamples, rng, n_jobs, progress, least=0)
    plan = replace(plan, stop_at=alpha if flag("stop_early", stop_early) else None)
    extras = {
        "offset": offset,
        "exposure": exposure,
        "freq_weights": freq_weights,
        "trials": trials,
        "offset_infl": offset_infl,
        "sample_weights": sample_weights,
        "censor_above": censor_above,
        "var_weights": var_weights,
    }
    sides = {"dispersion": dispersion, "ones": ones}
    if sample_weights is not None and n_resamples:
        raise ValueError(
            "Simulated tests are not valid with sample_weights. Pass n_resamples=0 to rank the "
            "candidates by their design-based AIC."
        )
    if isinstance(endog_or_formula, str):
        if data is None:
            raise ValueError("A formula needs data.")
        names = caller_names(eval_env, 2)
        reading = read_formula(
            endog_or_formula, data, None, extras, missing or "drop", names, None, sides
        )
    elif given_sides := [name for name, side in sides.items() if side is not None]:
        raise ValueError(f"{given_sides[0]} goes with a formula and data.")
    elif data is not None:
        raise ValueError(
            "data goes with a formula. Pass either the outcome alone, or 'y ~ x' and data."
        )
    else:
        no_effect(["eval_env"] * bool(eval_env), "there is no formula.")
        reading = read_arrays({"endog": endog_or_formula, **extras}, missing or "none")
    given = chosen(candidates)
    tried = given or suited_to(reading, candidates, truncation)
    fits, failures = fit_candidates(reading.with_trials_only(), tried, inflation, True, truncation)
    if failures and (given or not fits):
        raise next(iter(failures.values()))
    if not any(fit.family.baseline.known_trials for fit in fits.values()):
        no_effect(["trials"] * reading.has_trials, "no candidate is a beta-binomial.")
    if not any(fit.family.dispersed for fit in fits.values()):
        no_effect(["dispersion"] * (dispersion is not None), "no candidate has a shape.")
    if not any("exog_infl" in fit.layout.columns for fit in fits.values()):
        no_effect(["offset_infl"] * (offset_infl is not None), "no candidate has a zero part.")
        no_effect(
            ["inflation"] * (inflation != "logit"), "no candidate has a zero part with a link."
        )
    notes = list(dict.fromkeys(note for fit in fits.values() for note in fit.layout.notes))
    rules = {fit.spec.with_nodes(None).family.nodes for fit in fits.values() if fit.family.terms}
    if len(rules) > 1:
        notes.append(
            "Some candidates' random effects need Laplace's approximation, so all are compared by "
            "it. Fitted alone, the others would take quadrature."
        )
    for note in notes:
        warn(note)
    first = next(iter(fits.values()))
    if not (given or candidates == "continuous"):
        notes.append(guess_note(first.family.baseline.discrete, "the values are"))

    if not first.layout.n_zeros and any(x.family.zeros == HURDLE for x in fits.values()):
        notes.append(
            "There are no zeros, so each hurdle's AIC counts a zero part that adds nothing. If "
            "zeros cannot be seen, fit the plain count models with truncation=0."
        )
    bootstrap.warn_if_unconverged(list(fits.values()))
    tests, outcomes = ks_tests(fits, plan)
    rows = [table_row(fit, outcomes[name]) for name, fit in fits.items()]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"), COLUMNS)
    lr_pvalues, ratios = rule.compare(fits, table, tests, alpha)
    every = [*{id(x): x for x in outcomes.values()}.values(), *ratios]
    bootstrap.report_failures(sum(x.n_failed for x in every), sum(len(x.null) for x in every))

    best, fitting = rule.choose_best(fits, table, lr_pvalues, alpha)
    if n_resamples and not fitting:
        warn(f"{rule.none_fits(table, alpha)} {best} has the lowest AIC.")
    results = {name: results_of(tried[name].model, fit) for name, fit in fits.items()}
    skipped = {name: str(error) for name, error in failures.items()}
    return ModelChoice(table, lr_pvalues, results, best, skipped, alpha, method, n_resamples, notes)

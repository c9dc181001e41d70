"""Whatever is public on statsmodels' count models works here, with the same values."""

import inspect
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import Case, every_model
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.discrete.truncated_model import HurdleCountModel

import aziad_sm as az

FRAME = Case("ZeroInflatedNegativeBinomial").frame(400)
FRAME["u"] = np.random.default_rng(1).normal(size=400)
Y, X = FRAME.y.to_numpy(), sm.add_constant(FRAME[["x", "d", "u"]].to_numpy())
EXTRA = np.column_stack([X[:, 1] ** 2, X[:, 1] * X[:, 2]])
PAIRS = {
    sm.Poisson: az.Poisson,
    sm.NegativeBinomialP: az.NegativeBinomial,
    sm.ZeroInflatedPoisson: az.ZeroInflatedPoisson,
    sm.ZeroInflatedNegativeBinomialP: az.ZeroInflatedNegativeBinomial,
    HurdleCountModel: az.HurdlePoisson,
}
LEFT_OUT = {
    "cov_params_func_l1": "a hook of statsmodels' L1 solver",
    "raise_on_perfect_prediction": "separation is a boundary here, with a note",
    "result_class": "there is one results class",
    "result_class_reg": "there is one results class",
    "result_class_wrapper": "there is one results class",
    "result_class_reg_wrapper": "there is one results class",
    "model_infl": "a Logit of zeros that only holds the link",
    "model1": "its censored count model is not our zero part; see results_zero",
    "model2": "see results_count",
    "k_extra1": "of model1",
    "k_extra2": "of model2",
    "func": "an inner step of a prediction's interval",
    "deriv": "an inner step of a prediction's interval",
    "dist": "as an argument: the class names the baseline",
    "zerodist": "the zero part has a link, inflation=",
    "pzero": "the zero part has a link, inflation=",
    "full_output": "taken through **options",
    "callback": "taken through **options",
    "use_transparams": "taken through **options",
    "optim_kwds_prelim": "taken through **options",
    "cols": "deprecated in statsmodels 0.14, and gone from 0.15",
    "linear": "deprecated in statsmodels 0.14, and gone from 0.15",
    "return_object": "only chooses between two forms of one result",
}


def quietly(function, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **options)


def lacking(theirs, ours):
    for name in ["__init__", *(x for x in dir(theirs) if x[0] != "_")]:
        if name not in dir(ours):
            yield name
        elif inspect.isfunction(inspect.getattr_static(theirs, name)) or name == "from_formula":
            if name == "__init__" and not isinstance(ours, az.Model):
                continue
            wanted, taken = (inspect.signature(getattr(x, name)).parameters for x in (theirs, ours))
            yield from (
                x
                for x, p in wanted.items()
                if x not in taken and p.kind < p.VAR_KEYWORD and p.kind != p.VAR_POSITIONAL
            )


@pytest.mark.parametrize("reference", PAIRS)
def test_no_public_name_or_argument_is_missing(reference):
    fits = [quietly(x(Y, X).fit, disp=0)._results for x in (reference, PAIRS[reference])]
    objects = [fits, [x.model for x in fits], [quietly(x.get_prediction) for x in fits]]
    objects.append([x.get_diagnostic() for x in fits])
    assert {name for pair in objects for name in lacking(*pair)} <= LEFT_OUT.keys()


@pytest.mark.parametrize("reference", [sm.Poisson, sm.NegativeBinomialP])
def test_values_agree_with_statsmodels(reference):
    ours = PAIRS[reference](Y, X).fit()
    theirs = quietly(reference(Y, X).fit, ours.params, method="newton", disp=0)
    for name in ("score_factor", "hessian_factor"):
        assert_allclose(*(getattr(x.model, name)(ours.params) for x in (ours, theirs)), 1e-6, 1e-9)
    assert_allclose(ours.im_ratio, theirs.im_ratio, 1e-5, 1e-8)
    for crit in ("aic", "tic"):
        assert_allclose(ours.info_criteria(crit), theirs.info_criteria(crit))
    extra = EXTRA if reference is sm.Poisson else (EXTRA, None)
    for cov_type in ("nonrobust", "HC0"):
        found = [tuple(quietly(x.score_test, extra, cov_type=cov_type)) for x in (ours, theirs)]
        assert_allclose(*(np.hstack(x) for x in found), 1e-5)
    found = [quietly(x.get_prediction, X[:3]) for x in (ours, theirs)]
    for name in ("tvalues", "linpred", "linpred_se"):
        assert_allclose(*(getattr(x, name) for x in found), 1e-5)
    assert_allclose(*(x.conf_int("endpoint", 0.1) for x in found), 1e-5)
    for fit in (ours, theirs):
        fit.set_null_options(llnull=-2000.0)
    assert_allclose([ours.llr, ours.prsquared], [theirs.llr, theirs.prsquared])
    ours.set_null_options()
    assert ours.res_null.llf == ours.llnull > -2000
    if reference is sm.NegativeBinomialP:
        assert_allclose(
            [ours.lnalpha, ours.lnalpha_std_err], [theirs.lnalpha, theirs.lnalpha_std_err], 1e-5
        )
        assert_allclose(*(x.model.convert_params(ours.params, 3.0) for x in (ours, theirs)))


def test_the_poisson_extras_agree_with_statsmodels():
    exposure = 1 + np.arange(400) % 3
    fits = [x(Y, X, exposure=exposure).fit(disp=0) for x in (az.Poisson, sm.Poisson)]
    for value in [
        lambda x: x.model.pdf(X[:, 1]),
        lambda x: x.model.cdf(X[:, 1]),
        lambda x: x.predict_prob([0, 2], X[:3], exposure=exposure[:3]),
        lambda x: [x.info_criteria("bic", 1), *x.info_criteria("gbic")],
        lambda x: x.get_diagnostic().test_dispersion().statistic,
        lambda x: x.get_diagnostic().test_poisson_zeroinflation().statistic,
        lambda x: x.get_diagnostic().test_poisson_zeroinflation("broek", X[:, :2]).statistic,
    ]:
        assert_allclose(*map(value, fits), 1e-6)
    assert_allclose(
        *(x(Y, X).fit(disp=0).get_margeff("all").margeff for x in (az.Poisson, sm.Poisson))
    )


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_constraints_agree_with_statsmodels(cov_type):
    ours, theirs = (
        quietly(x(Y, X).fit_constrained, "x1 + x2 = 0.2, x3 = 0", cov_type=cov_type, disp=0)
        for x in (az.Poisson, sm.Poisson)
    )
    assert_allclose([*ours.params, *ours.bse], [*theirs.params, *theirs.bse], 1e-6, 1e-9)
    assert (ours.df_resid, ours.df_model, ours.k_constr) == (theirs.df_resid, theirs.df_model, 2)
    assert_allclose(
        *(np.hstack(tuple(quietly(x.score_test, cov_type=cov_type))) for x in (ours, theirs)), 1e-5
    )
    assert str(pickle.loads(pickle.dumps(ours)).summary()) == str(ours.summary())
    for call in (ours.ks_test, ours.bootstrap, lambda: ours.conf_int(method="profile")):
        with pytest.raises(ValueError, match="without its constraints"):
            call()


@every_model
def test_a_coefficient_held_at_zero_or_penalised_to_it_is_a_term_less(case):
    frame = case.frame(250)
    model, smaller = case.regression(frame), case.regression(frame, drop_cols=["d"]).fit()
    heavy = 1e4 * (np.array(model.exog_names) == "d")
    for fit in (model.fit_constrained("d = 0"), model.fit_regularized(alpha=heavy)):
        assert fit.converged and fit.params["d"] == 0 and fit.df_model == smaller.df_model
        assert fit.aic == pytest.approx(smaller.aic, abs=1e-3)
        assert_allclose(fit.bse["x"], smaller.bse["x"], 1e-2)
        assert_allclose(fit.predict(frame.head()), smaller.predict(frame.head()), 1e-3)
    assert np.isnan(fit.bse["d"]) and fit.nnz_params == len(smaller.params)
    by_column = quietly(smaller.score_test, frame[["d"]], cov_type="HC0")
    by_constraint = quietly(model.fit_constrained("d = 0").score_test, cov_type="HC0")
    assert_allclose(*(next(iter(x)) for x in (by_column, by_constraint)), 1e-2)


def test_constraints_across_parts_and_on_shapes_reach_the_maximum():
    model = az.ZeroInflatedNegativeBinomial(Y, X[:, :2], X[:, :2])
    fit = model.fit_constrained("inflate_x1 = -x1, alpha = 0.5")
    found = optimize.minimize(lambda z: -model.loglike([z[0], -z[2], z[1], z[2], 0.5]), np.zeros(3))
    assert fit.llf == pytest.approx(-found.fun, abs=1e-6) and fit.bse[-1] == 0
    alone = az.ZeroInflatedNegativeBinomial(Y).fit_constrained("r = 1")
    assert alone.llf == pytest.approx(az.ZeroInflatedGeometric(Y).fit().llf, abs=1e-6)
    for constraint, message in [("alpha = -1", "range"), ("x1 = 0, x1 = 1", "contradict")]:
        with pytest.raises(ValueError, match=message):
            model.fit_constrained(constraint)


@pytest.mark.parametrize("reference", list(PAIRS)[:3])
def test_the_penalised_fit_meets_its_conditions_and_statsmodels(reference):
    model = PAIRS[reference](Y, X)
    alpha = np.where(np.isin(model.exog_names, ["x1", "x2", "x3"]), 60.0, 0)
    ours = model.fit_regularized(alpha=alpha)
    theirs = quietly(
        reference(Y, X).fit_regularized, ours.params + 0.01, alpha=alpha, disp=0, acc=1e-12
    )
    assert_allclose(ours.params, theirs.params, atol=1e-3)
    score, free = model.score(ours.params), ~ours.trimmed
    assert_allclose(score[free], (alpha * np.sign(ours.params))[free], atol=1e-3)
    assert ours.trimmed.any() and np.all(np.abs(score[~free]) <= 60)
    assert reference is sm.ZeroInflatedPoisson or np.allclose(
        ours.bse, theirs.bse, 1e-3, equal_nan=True
    )


def test_a_hurdles_parts_agree_with_separate_fits():
    fit = az.HurdlePoisson(Y, X, X[:, :2]).fit()
    truncated = sm.TruncatedLFPoisson(Y[Y > 0], X[Y > 0]).fit(method="newton", disp=0)
    for ours, theirs in [
        (fit.results_zero, sm.Logit(Y == 0, X[:, :2]).fit(disp=0)),
        (fit.results_count, truncated),
    ]:
        for name in ("params", "bse", "pvalues", "llf", "llnull", "aic", "bic"):
            assert_allclose(getattr(ours, name), quietly(getattr, theirs, name), 1e-4, 1e-9)
        assert str(pickle.loads(pickle.dumps(ours)).summary()) == str(ours.summary())
    assert not hasattr(az.ZeroInflatedPoisson(Y).fit(), "results_zero")
    assert fit.model.model_main.fit().llf == az.Poisson(Y, X).fit().llf


@every_model
def test_moments_entropy_and_expectations_agree_with_scipy(case):
    frozen, base, weight = (
        case.distribution,
        case.base,
        case.weight(case.base, case.named.get("phi", 0)),
    )
    if case.discrete:
        y = np.arange(1e6 if "BetaNeg" in case.name else 2000)
        raw = [weight * base.pmf(y) @ y**k for k in (1, 2, 3)]
    else:
        raw = [weight * base.moment(k) for k in (1, 2, 3)]
    assert_allclose([frozen.moment(k) for k in (1, 2, 3)], raw, 1e-5)
    skewness = (raw[2] - 3 * raw[0] * raw[1] + 2 * raw[0] ** 3) / (raw[1] - raw[0] ** 2) ** 1.5
    assert_allclose(frozen.stats("sm"), (raw[0], skewness), 1e-5, 1e-8)
    assert_allclose(frozen.expect(np.sqrt, 1, 4), weight * base.expect(np.sqrt, lb=1, ub=4), 1e-7)
    assert_allclose(frozen.expect(lambda y: 1.0 if y > 0.5 else 0.0), frozen.sf(0.5), 1e-6)
    assert frozen.expect(np.ones_like, lb=0.5, conditional=True) == pytest.approx(1)
    assert_allclose(
        frozen.entropy(), -frozen.expect(lambda y: np.maximum(frozen.logpdf(y), -1e4)), 1e-6
    )
    assert frozen.support() == base.support()


def test_moments_at_the_extremes():
    assert az.BetaNegativeBinomial.distribution(r=2, alpha=2.5, beta=1).moment(3) == np.inf
    frozen = az.Poisson.distribution(lam=[0.01, 3, 1e9])
    assert_allclose(frozen.stats("sk")[0], np.array([0.01, 3, 1e9]) ** -0.5, 1e-3)
    assert_allclose(frozen.expect(lambda y: y), [0.01, 3, 1e9], 1e-8)
    assert az.HurdlePoisson.distribution(phi=0, lam=1).support() == (1, np.inf)


def test_what_a_constraint_or_penalty_holds_has_no_wald_test():
    model = az.HurdleNegativeBinomial.from_formula("y ~ x + d + u | x", FRAME)
    held = model.fit_constrained("x = 0.3, zero_x = 0")
    for fit, name in ((held, "x"), (model.fit_regularized(alpha=pd.Series({"u": 1e4})), "u")):
        with pytest.raises(ValueError, match="settle"):
            fit.wald_test(f"{name} = 0, d = 0")
        pvalues = fit.wald_test_terms().table["pvalue"]
        assert np.isnan(pvalues[name]) and pvalues["d"] == pytest.approx(fit.pvalues["d"])
        assert np.isnan(fit.t_test(f"{name} = 0, d = 0").pvalue).tolist() == [True, False]
    assert held.results_zero.aic + held.results_count.aic == pytest.approx(held.aic)


def test_labelled_parameters_go_by_their_labels():
    model = az.Poisson.from_formula("y ~ x + d", FRAME)
    fit, row = model.fit(), pd.DataFrame({"d": [1], "Intercept": [0], "x": [0]})
    assert model.loglike(fit.params[::-1]) == pytest.approx(fit.llf)
    assert model.fit_constrained((row, 0.3)).params["d"] == 0.3
    assert fit.wald_test(row).pvalue == pytest.approx(fit.pvalues["d"])
    alpha = pd.Series({"d": 1e6, "x": 0, "Intercept": 0})
    assert model.fit_regularized(alpha=alpha).trimmed.tolist() == [False, False, True]

"""marginaleffects and maketables. They need polars < 2, so ``.ci/dev extras`` runs these."""

from contextlib import nullcontext

import numpy as np
import pytest
from cases import Case
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az

FRAME = Case("ZeroInflatedNegativeBinomial").frame(300)
FRAME = FRAME.assign(
    g=list("cab") * 100, k=FRAME.index % 4, t=1.0 + FRAME.index % 3, w=1 + FRAME.index % 5
)
FORMULA = "y ~ center(x) * g + C(k) + d | x + g"


@pytest.mark.parametrize("name", ["ZeroInflatedNegativeBinomial", "HurdleLogNormal"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_marginaleffects_agrees_with_our_margins(name, weights):
    package = pytest.importorskip("marginaleffects")
    fit = getattr(az, name).from_formula(FORMULA, FRAME, exposure="t", sample_weights=weights).fit()
    which = "mean-smeared" if "Log" in name else "mean"
    with pytest.warns(ModelWarning, match="wts='w'") if weights else nullcontext():
        model, options = az.for_marginaleffects(fit, which), {"wts": weights}
    # It differences a difference, so at its default step its errors have only three digits.
    for theirs, ours in [
        (package.avg_slopes(model, variables="x", eps=5e-3, **options), {"variables": "x"}),
        (
            package.avg_slopes(model, variables="x", eps=5e-3, by="g", **options),
            {"variables": "x", "over": "g"},
        ),
        (package.avg_comparisons(model, variables="k", **options), {"variables": "k"}),
        (package.avg_comparisons(model, variables="g", **options), {"variables": "g"}),
        (
            package.avg_comparisons(model, variables="d", **options),
            {"variables": "d", "dummy": True},
        ),
    ]:
        found = fit.get_margeff(which=which, **ours)
        assert_allclose(theirs["estimate"], found.margeff, 1e-5)
        assert_allclose(theirs["std_error"], found.margeff_se, 2e-3)
    assert len(package.avg_slopes(model)) == 7
    assert_allclose(package.predictions(model)["estimate"], fit.predict(which=which))


def test_marginaleffects_needs_a_formula():
    with pytest.raises(ValueError, match="formula"):
        az.for_marginaleffects(az.Poisson(FRAME.y, np.ones(300)).fit())


def labelled_fit(**options):
    frame = FRAME.copy()
    frame.attrs["variable_labels"] = {"y": "Visits", "x": "Age", "g": "Plan"}
    return az.HurdlePoisson.from_formula("y ~ x + g | x + C(g)", frame, **options).fit()


def test_the_frame_keeps_its_labels():
    labels = labelled_fit().model.data.frame.attrs["variable_labels"]
    assert labels["x"] == "Age" and labels["zero_x"] == "Age (zero part)"


def test_maketables_shows_the_labels():
    package = pytest.importorskip("maketables")
    fits = [labelled_fit(), labelled_fit(sample_weights="w")]
    text = package.ETable(fits, model_stats=["N", "aic", "bic"]).make("tex")
    assert all(x in text for x in ("Visits", "Age (zero part)", "Plan (zero part)", "Plan=b"))


def test_marginaleffects_tests_the_coefficients_that_are_named():
    package = pytest.importorskip("marginaleffects")
    fit = az.HurdlePoisson.from_formula("y ~ x + d + g | x", FRAME).fit()
    model = az.for_marginaleffects(fit)
    for joint in (["x", "d"], "^[xd]$", [5, 6]):
        found = package.hypotheses(model, joint=joint)
        names = fit.params.index[joint] if joint == [5, 6] else ["x", "d"]
        assert_allclose(found["p_value"], fit.f_test(list(names)).pvalue, atol=1e-12)
        assert_allclose(found["statistic"], fit.f_test(list(names)).statistic)
    robust = fit.get_robustcov_results("HC0").f_test("x, d").statistic
    assert_allclose(package.hypotheses(model, joint=["x", "d"], vcov="HC0")["statistic"], robust)
    with pytest.raises(ValueError, match="joint='g' is not known"):
        package.hypotheses(model, joint=["x", "g"])
    with pytest.raises(ValueError, match="in the order"):
        package.hypotheses(model, joint=["d", "x"], hypothesis=[0, 1])


def test_marginaleffects_has_the_degrees_of_freedom_of_a_survey():
    package = pytest.importorskip("marginaleffects")
    fit = az.Poisson.from_formula("y ~ x + d + g", FRAME.assign(psu=FRAME.index // 30)).fit(
        cov_type="survey", cov_kwds={"groups": "psu"}
    )
    model = az.for_marginaleffects(fit)
    found = package.avg_predictions(model)
    assert_allclose(found["conf_low"], fit.get_margins().conf_int()[:, 0], 1e-5)
    with pytest.warns(ModelWarning, match="Too few clusters.*wald_test"):
        package.hypotheses(model, joint=[1, 2, 3, 4])
    with pytest.warns(ModelWarning, match="ignores wts"):
        package.avg_predictions(model, wts="w")
    package.avg_predictions(model, wts="w", by="g")


def test_marginaleffects_groups_by_text_that_is_not_in_the_formula():
    package = pytest.importorskip("marginaleffects")
    fit = az.Poisson.from_formula("y ~ x", FRAME).fit()
    found = package.avg_predictions(az.for_marginaleffects(fit), by="g").to_pandas().set_index("g")
    assert_allclose(found.estimate[list("abc")], fit.predict().groupby(FRAME.g).mean())


@pytest.mark.parametrize(
    ("formula", "exposure"), [("y ~ x", "t"), ("y ~ x", "w"), ("y ~ x + offset(np.log(t))", None)]
)
def test_marginaleffects_gives_the_slope_of_the_exposure(formula, exposure):
    package = pytest.importorskip("marginaleffects")
    fit = az.HurdlePoisson.from_formula(formula, FRAME, exposure=exposure).fit()
    found = package.avg_slopes(az.for_marginaleffects(fit), variables=exposure or "t")
    assert_allclose(found["estimate"], fit.get_margeff(variables=exposure or "t").margeff, 1e-5)

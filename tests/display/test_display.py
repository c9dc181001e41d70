"""Summaries and plots."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import every_model, paper_sample
from matplotlib import pyplot
from numpy.testing import assert_allclose

import aziad_sm as az


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_summary_content(zinb):
    text = " ".join(str(zinb.summary()).split())
    for part in (
        "zero-inflated negative binomial",
        "No. Zeros: 683",
        "Converged: True",
        "observed information",
        "inflate_Intercept -0.0469 0.2686 -0.175 0.861",
    ):
        assert part in text
    assert zinb.summary().tables[1].data[1][:2] == ["inflate_Intercept", "-0.0469"]
    assert_allclose(zinb.summary2().tables[1]["Std.Err."], zinb.bse)


def test_summaries_fit_80_columns_and_escape_markup(nmes):
    name = "<script>a_b & 50% $x$ {y} ~^\\ " + "long " * 20
    x = pd.DataFrame({"const": 1, name: nmes.chronic * 1e-9})
    y = nmes.visits.rename(name)
    fit, other = az.ZeroInflatedBetaNegativeBinomial(y, x, x).fit(), az.HurdlePoisson(y, x).fit()
    quick = {"candidates": ["zibnb", "bb"], "n_resamples": 19, "rng": 0}
    named = [
        fit.summary(),
        fit.summary2(),
        fit.get_margeff().summary(),
        az.select_model(y, **quick).summary(),
    ]
    named.append(az.screen(pd.DataFrame({name: 0 * y, "y": y}), **quick).summary())
    rest = [
        other.ks_test(n_resamples=3, rng=0),
        other.zero_test(),
        fit.vuong_test(az.HurdlePoisson(y, x, x).fit()),
    ]
    for summary in [*named, *(test.summary() for test in rest)]:
        assert max(map(len, str(summary).splitlines())) <= 80
        assert "<table" in summary._repr_html_()
    for summary in named:
        assert "<script>" not in summary._repr_html_() and "&lt;script&gt;" in summary.as_html()
        assert r"a\_b \& 50\% \$x\$ \{y\} \textasciitilde{}" in summary.as_latex()


@every_model
@pytest.mark.parametrize("covariates", [False, True])
def test_plots_show_the_fit(case, covariates):
    frame = case.frame(200)
    fit = (case.regression(frame) if covariates else case.plain(frame.y)).fit()
    figure, (first, second, third) = pyplot.subplots(3)
    assert (
        fit.plot_rootogram(first) is fit.plot_cdf(ax=second) is fit.plot_qq(third, rng=0) is figure
    )
    bars = first.patches
    assert sum(bar.get_height() ** 2 for bar in bars) == pytest.approx(200)
    assert sum((bar.get_y() + bar.get_height()) ** 2 for bar in bars) == pytest.approx(200)
    assert np.ptp(second.lines[-1].get_ydata()) == pytest.approx(
        fit.ks_test("A", 1, rng=0).statistic
    )
    assert_allclose(third.lines[-1].get_ydata(), np.sort(fit.quantile_residuals(0)))


def test_plots_of_wide_counts_choices_and_screens():
    y = np.minimum(
        az.HurdleBetaNegativeBinomial.distribution(phi=0.4, r=50, alpha=0.5, beta=1).rvs(
            (300, 2), rng=0
        ),
        65_000,
    )
    quick = {"candidates": ["zip", "nbh", "bnbh"], "n_resamples": 19, "rng": 0}
    choice = az.select_model(y[:, 0], **quick)
    assert len(choice.best.plot_rootogram().axes[0].patches) < 40
    assert choice.best.plot_cdf().axes[0].get_xscale() == "symlog"
    for figure in (choice.plot(), az.screen(y, **quick).plot()):
        figure.canvas.draw()
        assert {label.get_text() for label in figure.axes[0].get_yticklabels()} == set(choice.fits)


def test_matplotlib_is_imported_only_when_used():
    script = (
        "import sys, aziad_sm as az; fit = az.Poisson([1, 2]).fit(); str(fit.summary());"
        "assert 'matplotlib' not in sys.modules; sys.modules['matplotlib'] = None; fit.plot_cdf()"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: Plots need matplotlib" in run.stderr


def test_the_zero_bar_holds_no_negative_mass(nmes):
    bar = az.HurdleNormal(nmes.visits).fit().plot_rootogram().axes[0].patches[-1]
    assert_allclose([bar.get_height() ** 2, bar.get_y()], [683, 0], atol=1e-9)


def test_the_summary_warns_near_the_ridge():
    near, far = (
        az.HurdleBetaNegativeBinomial(**paper_sample(f"bnb_hurdle_{rows}")).fit()
        for rows in (50_000, 1_000_000)
    )
    assert "poorly told apart" in str(near.summary()) and "poorly" not in str(far.summary())


def test_margins_are_curves_whatever_the_order_of_the_keys(nmes):
    fit = az.Poisson.from_formula("visits ~ age + gender + school", nmes.head(200)).fit()
    ages, genders = np.linspace(7, 9, 20), ["female", "male"]
    for at in ({"age": ages, "gender": genders}, {"gender": genders, "age": ages}):
        margins = fit.get_margins(at=at)
        curves = margins.plot().axes[0].lines
        assert [x.get_label() for x in curves] == ["gender=female", "gender=male"]
        expected = margins.summary_frame().xs("male", level="gender")["predicted"]
        assert_allclose(curves[1].get_data(), [ages, expected])
        effects = fit.get_margeff(atexog=at, variables="school").plot().axes[0]
        assert effects.get_xlabel() == "age"
    long = fit.get_margins(over=(np.arange(200) // 2).astype(str)).plot()
    assert long.get_figheight() <= 9 and len(long.axes[0].get_yticks()) <= 60


@pytest.mark.parametrize(("size", "mean"), [(1.5, 12), (2, 40), (0.5, 300), (30, 500)])
def test_the_bins_of_a_rootogram_make_no_teeth(size, mean):
    y = np.random.default_rng(0).negative_binomial(size, size / (size + mean), 1500)
    expected = az.NegativeBinomial(y).fit().plot_rootogram().axes[0].lines[0].get_ydata()
    # The fitted distribution has one mode, so its curve turns at most once.
    assert len(expected) > 8 and np.count_nonzero(np.diff(np.sign(np.diff(expected)))) <= 1


def test_many_zeros_leave_room_for_the_other_values():
    y = np.append(np.zeros(9300), np.random.default_rng(0).lognormal(7, 1.2, 700))
    fit = az.HurdleLogNormal(y).fit()
    ax = fit.plot_rootogram().axes[0]
    assert ax.lines[0].get_ydata().max() > 0.5 * ax.get_ylim()[1]
    assert "9,300 zeros, 9,300 expected" in ax.get_legend().get_texts()[-1].get_text()
    assert 0.9 < fit.plot_cdf().axes[0].get_ylim()[0] < 0.93

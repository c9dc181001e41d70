"""Formulas give the design that the user means."""

import numpy as np
import pytest
from cases import levels_frame
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ModelWarning

import aziad_sm as az


def test_missing_rows_are_dropped_everywhere_before_the_designs_are_built():
    frame = (
        levels_frame()
        .assign(z=np.cos(np.arange(600)), o=0.1, firm=np.arange(600) // 10.0)
        .set_axis(np.arange(600)[::-1])
    )
    for row, name in enumerate(["y", "x", "z", "o", "firm", "g"]):
        frame.iloc[7 * row, frame.columns.get_loc(name)] = None
    frame.iloc[0, 0] = "only here"

    def fit(rows):
        model = az.HurdlePoisson.from_formula("y ~ center(x) + g | bs(z, df=3)", rows, offset="o")
        return model.fit(cov_type="cluster", cov_kwds={"groups": rows.firm})

    found, expected = fit(frame), fit(frame.dropna())
    assert found.nobs == 594
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], 1e-10)
    assert found.resid.index.equals(frame.dropna().index)
    arrays = az.HurdlePoisson(
        frame.y.to_numpy(),
        frame[["x"]].to_numpy(),
        frame[["z"]].to_numpy(),
        offset=frame.o.to_numpy(),
        missing="drop",
    )
    assert arrays.fit(cov_type="cluster", cov_kwds={"groups": frame.firm.to_numpy()}).nobs == 595


def test_subset_and_the_callers_names(nmes):
    def squashed(x):
        return np.tanh(x / width)

    width, years, men = 5, nmes.age.to_numpy(), nmes.gender == "male"
    fit = az.HurdlePoisson.from_formula(
        "visits ~ squashed(school) + years | I((chronic > 2) | (school < 3))",
        nmes,
        men,
        exposure=years,
    ).fit()
    rows = nmes[men]
    x = np.column_stack([np.ones(len(rows)), squashed(rows.school), rows.age])
    z = np.column_stack([np.ones(len(rows)), (rows.chronic > 2) | (rows.school < 3)])
    assert_allclose(
        fit.params, az.HurdlePoisson(rows.visits, x, z, exposure=rows.age).fit().params, 1e-8
    )


def test_a_covariate_may_have_a_shape_parameters_name(nmes):
    fit = az.NegativeBinomial.from_formula("visits ~ alpha", nmes.assign(alpha=nmes.age)).fit()
    assert list(fit.params.index) == ["Intercept", "alpha", "alpha_"]


def test_habits_from_r(nmes):
    with pytest.warns(ModelWarning, match="exclusive or"):
        az.Poisson.from_formula("visits ~ I(school^2)", nmes)
    for terms, message in (
        ("offset(age)", "Pass offset="),
        (".", "list the terms"),
        ("I(age.shift())", "as a lag does"),
    ):
        with pytest.raises(ValueError, match=message):
            az.Poisson.from_formula(f"visits ~ {terms}", nmes)

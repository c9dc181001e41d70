"""Properties that hold for any formula on any frame, tried on generated ones."""

import numpy as np
import pandas as pd
import patsy
import pytest
from cases import CASES
from numpy.testing import assert_allclose

import aziad_sm as az

GRADES = ["poor", "fair", "good"]
SCORES = {"a": 1, "b": 2.5, "c": 4}
# The terms of each variable, of which a formula takes one, so that it is of full rank.
NUMBERS = {
    "x": ["x", "center(x)", "standardize(x)", "x + I(x**2)", "bs(x, df=4)", "np.tanh(x)"],
    "t": ["t", "np.log(t)", "np.sqrt(t)", "cr(t, df=3, constraints='center')", "I(t / (1 + t))"],
    "k": ["k", "np.log1p(k)", "I(k**2 / 10)", "Q('k')"],
}
FACTORS = {
    "s": ["s", "C(s, Sum)", "C(s, Treatment('b'))", "s.map(SCORES)", "I(s > 'a')", "s.str.upper()"],
    "o": ["o", "C(o, Poly)", "I(o > 'poor')", "o.cat.codes", "o.isin(['fair'])"],
    "b": ["b", "I(~b)", "np.where(b, 'on', 'off')"],
}
seeds = pytest.mark.parametrize("seed", range(len(CASES) * 2))
# The outcome ignores most terms, so a heavy-tailed family may well doubt its own mean.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*are not to be trusted", "ignore:The .* has no log link"
)


def generate(seed):
    """A fit of any family, its frame and the two right-hand sides."""
    rng, case = np.random.default_rng(seed), CASES[seed % len(CASES)]
    frame = case.frame(240, seed)[["y", "x"]].assign(
        t=rng.uniform(0.5, 3, 240),
        k=rng.integers(0, 5, 240).astype(rng.choice(["int64", "float32"])),
        s=pd.Series(rng.choice(list(SCORES), 240), dtype=rng.choice(["object", "str"])),
        o=pd.Categorical(rng.choice(GRADES, 240), GRADES, ordered=True),
        b=rng.random(240) < 0.4,
    )
    frame.index = [rng.integers(0, 9, 240), np.arange(240)[::-1], list("pq") * 120][seed % 3]

    def part(size):
        pool = {**NUMBERS, **FACTORS}
        terms = [rng.choice(pool[name]) for name in rng.choice(list(pool), size, replace=False)]
        return " + ".join([*terms[2:], f"({terms[0]}){rng.choice([' + ', ' * '])}({terms[1]})"])

    sides = [part(3), part(2)][: 1 + bool(case.prefix)]
    role = [{}, {"exposure": "t"}, {"offset": "x"}][rng.integers(3)]
    model = case.model.from_formula(f"y ~ {' | '.join(sides)}", frame, **role, **case.options)
    return model, frame, sides


@seeds
def test_the_design_is_patsys_on_the_users_frame(seed):
    model, frame, sides = generate(seed)
    for ours, side in zip([model.exog, model.exog_infl], sides):
        theirs = patsy.dmatrix(side, frame)
        assert_allclose(ours, theirs, 1e-6, 1e-7)  # patsy leaves float32 columns as they are
    names = patsy.dmatrix(sides[0], frame).design_info.column_names
    assert [name for name in model.exog_names if name in names] == names


@seeds
def test_rows_alone_and_slopes_follow_the_predictions(seed):
    model, frame, _ = generate(seed)
    fit = model.fit()
    for row in {*np.random.default_rng(seed).integers(240, size=3), frame.x.argmax()}:
        assert_allclose(fit.predict(frame.iloc[[row]]), fit.fittedvalues.iloc[row], 1e-9)
    effects = fit.get_margeff()

    def mean(**changes):
        return fit.predict(frame.assign(**changes)).to_numpy()

    for name, effect in zip(effects.names, effects.margeff):
        if name in NUMBERS:
            x = frame[name].to_numpy(float)
            low, high = np.maximum(x - 1e-6, x.min()), np.minimum(x + 1e-6, x.max())
            expected = (mean(**{name: high}) - mean(**{name: low})) / (high - low)
        else:
            variable, level = name[0], name[4:-1]
            levels = {"s": list(SCORES), "o": GRADES, "b": [False, True]}[variable]
            shown = {other[4:-1] for other in effects.names if other[0] == variable}
            (first,) = (x for x in levels if str(x) not in shown)
            (level,) = (x for x in levels if str(x) == level)
            expected = mean(**{variable: level}) - mean(**{variable: first})
        assert effect == pytest.approx(expected.mean(), rel=1e-4, abs=1e-6), name


def test_a_choice_reads_formulas_alike():
    model, frame, _ = generate(1)
    options = {"candidates": [type(model)], "n_resamples": 1, "alpha": 0.01}
    roles = {"exposure": "t"} if model.exposure is not None else {}
    roles.update({"offset": "x"} if model.offset is not None else {})
    chosen = az.select_model(model.formula, frame, **roles, **options).best
    pd.testing.assert_series_equal(chosen.params, model.fit().params)

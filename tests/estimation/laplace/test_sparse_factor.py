"""The sparse factor of the effects' curvature against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aziad_sm._estimation.laplace.factor import Factor
from aziad_sm._estimation.laplace.pattern import Pattern

ROWS = 150


def groupings(names, rng):
    plot = rng.permutation(np.arange(ROWS) % 24)
    known = {"row": np.arange(ROWS), "plot": plot, "site": plot // 3, "region": plot // 12}
    known |= {"item": rng.permutation(np.arange(ROWS) % 7), "many": np.arange(ROWS) % 23}
    return [known[name] for name in names]


@pytest.mark.parametrize(
    "sizes",
    [
        {"plot": 3},
        {"region": 1, "plot": 2, "site": 2},
        {"item": 2, "plot": 1},
        {"row": 1, "item": 1, "plot": 1},
        {"site": 2, "item": 2, "plot": 2, "many": 1},
    ],
    ids="-".join,
)
def test_the_determinant_solves_and_inverse(sizes):
    rng = np.random.default_rng(0)
    pattern = Pattern(list(sizes.values()), groupings(sizes, rng))
    left = rng.normal(size=(2, sum(sizes.values()), ROWS))
    right = left * rng.uniform(0, 2, (2, 1, ROWS))
    dense, places = np.eye(pattern.n_effects), pattern.places
    np.add.at(dense, (places[:, None], places), np.einsum("par,pbr->abr", left, right))
    factor, inverse = Factor(pattern, left, right), np.linalg.inv(dense)
    assert 2 * factor.log_pivots.sum() == pytest.approx(np.linalg.slogdet(dense)[1])
    assert_allclose([factor.solve(x) for x in np.eye(len(dense))], inverse, atol=1e-12)
    assert_allclose(factor.local_inverse(), inverse[places[:, None], places], atol=1e-12)
    draws = np.array([factor.unwhitened(x) for x in np.eye(len(dense))])
    assert_allclose(draws.T @ draws, inverse, atol=1e-12)


def test_nested_groupings_need_no_dense_block():
    rng = np.random.default_rng(0)
    assert Pattern([1, 2, 1], groupings(["site", "row", "plot"], rng)).n_dense == 0
    assert Pattern([1, 2, 1], groupings(["site", "item", "plot"], rng)).n_dense == 14


def test_a_matrix_that_is_not_positive_definite_is_refused():
    pattern = Pattern([1, 1], groupings(["plot", "item"], np.random.default_rng(0)))
    with pytest.raises(np.linalg.LinAlgError):
        Factor(pattern, np.ones((1, 2, ROWS)), np.full((1, 2, ROWS), -0.1))

import os

# Workers of pytest-xdist would otherwise fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from cases import NMES_FORMULA

import aziad_sm as az


@pytest.fixture(scope="session")
def nmes():
    return az.datasets.load_nmes()


@pytest.fixture(scope="session")
def zinb(nmes):
    return az.ZeroInflatedNegativeBinomial.from_formula(NMES_FORMULA, nmes).fit()

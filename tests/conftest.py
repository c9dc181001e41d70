import os
import zlib

# Workers of pytest-xdist would otherwise fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from cases import NMES_FORMULA, Case

import aziad_sm as az


def pytest_addoption(parser):
    parser.addoption("--every-model", action="store_true", help="test all forms of each baseline")


def pytest_collection_modifyitems(config, items):
    """Outside the contract, test one form of each baseline, and another form in the next test."""
    if config.getoption("--every-model"):
        return
    forms = {}
    for item in items:
        case = getattr(item, "callspec", None) and item.callspec.params.get("case")
        if isinstance(case, Case) and item.path.name != "test_contract.py":
            forms.setdefault(item.nodeid.replace(case.name, case.baseline), []).append(item)
    for name, group in forms.items():
        del group[zlib.crc32(name.encode()) % len(group)]
    left_out = {item for group in forms.values() for item in group}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def nmes():
    return az.datasets.load_nmes()


@pytest.fixture(scope="session")
def zinb(nmes):
    return az.ZeroInflatedNegativeBinomial.from_formula(NMES_FORMULA, nmes).fit()

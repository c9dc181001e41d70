"""Data for the examples."""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["load_nmes"]

_NO_YES = ["no", "yes"]
_LEVELS = {
    "health": ["average", "poor", "excellent"],
    "adl": ["normal", "limited"],
    "region": ["other", "northeast", "midwest", "west"],
    "gender": ["female", "male"],
    **dict.fromkeys(["afam", "married", "employed", "insurance", "medicaid"], _NO_YES),
}


def load_nmes() -> pd.DataFrame:
    """Use of medical care by 4,406 Americans aged 66 and over, in 1987 and 1988.

    The extract of the US National Medical Expenditure Survey made by Deb and Trivedi (1997), as
    distributed under the name ``NMES1988`` in the R package AER (Kleiber and Zeileis).

    Returns
    -------
    pandas.DataFrame
        A fresh copy. The first level of each factor is the reference level that R uses.

        - ``visits``, ``nvisits``: office visits to a physician, and to a non-physician.
        - ``ovisits``, ``novisits``: the same for hospital outpatient visits.
        - ``emergency``, ``hospital``: emergency room visits, and hospital stays.
        - ``health``: self-perceived health. ``chronic``: number of chronic conditions.
        - ``adl``: whether a condition limits daily activities.
        - ``age``: in decades. ``school``: years of education. ``income``: of the family, in
          10,000 US dollars.
        - ``region``, ``gender``, ``afam`` (African American), ``married``, ``employed``,
          ``insurance`` (private) and ``medicaid``.

    References
    ----------
    Deb, P. and Trivedi, P. K. (1997). Demand for medical care by the elderly: a finite mixture
    approach. Journal of Applied Econometrics 12, 313-336.
    """
    types = {name: pd.CategoricalDtype(levels) for name, levels in _LEVELS.items()}
    with resources.files(__name__).joinpath("nmes.csv").open("rb") as file:
        return pd.read_csv(file, dtype=types)

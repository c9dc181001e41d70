"""A family bound to a reading: all that is needed for a fit, and to name what it finds."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import DataRemoved, NotValid
from .._distributions.baselines import KNOWN_TRIALS, QUASI_POISSON, Baseline, variant_of
from .._distributions.zeros import LINKS, TRUNCATED, Zeros
from .._estimation.integrators import integrator_of
from .._estimation.model.design import Basis
from .._estimation.model.family import Family
from .._estimation.model.outcome import Outcome
from .._estimation.nested.cost import crossing, most_nodes
from .._estimation.problem import Problem
from .._numerics.types import Array, Ints, Mask
from .arguments import (
    DESIGN_ARGUMENTS,
    PARTS,
    checked_outcome,
    offset_caveat,
    row_copies,
    row_weights,
    zero_offset_caveat,
)
from .arrays import Labelled
from .family_options import refuse_whole_parameter, with_power, with_var_power
from .formula import Formula
from .formula_reading import read_formula
from .frames import Source
from .grouping_checks import checked_groupings, repeated_row_caveats
from .layout import Layout, Observations
from .reading import Reading, basis_of, column_names, read_arrays, used_rows


@dataclass(frozen=True, eq=False)
class Specification:
    """``rows`` is None once the data are removed. ``source`` is the user's frame."""

    family: Family
    layout: Layout
    rows: Observations | None
    formula: Formula | None = None
    source: Source | None = None
    bases: dict[str, Basis] = field(default_factory=dict)

    @property
    def data(self) -> Observations:
        if self.rows is None:
            raise DataRemoved
        return self.rows

    @cached_property
    def problem(self) -> Problem:
        arrays = self.data.arrays
        bases = [
            self.bases.get(part) or basis_of(part, arrays, names)
            for part, names in self.layout.columns.items()
        ]
        design = self.layout.with_smooths(self.layout.design(arrays, len(self.data)))
        weights = row_weights(arrays)
        outcome = Outcome(arrays["endog"][None], None if weights is None else weights[None])
        return Problem(self.family, design, outcome, bases)

    @cached_property
    def weights(self) -> Array:
        """What each row counts for."""
        weights = row_weights(self.data.arrays)
        return np.broadcast_to(1.0, len(self.data)) if weights is None else weights

    @cached_property
    def copies(self) -> Array:
        """How often each row occurs."""
        copies = row_copies(self.data.arrays)
        return np.broadcast_to(1.0, len(self.data)) if copies is None else copies

    @property
    def is_weighted(self) -> bool:
        return "sample_weights" in self.layout.given

    @property
    def is_censored(self) -> bool:
        return "censor_above" in self.layout.given

    @cached_property
    def names(self) -> list[str]:
        """Of the parameters."""
        family, columns = self.family, self.layout.columns
        if not columns:
            return [parameter.name for parameter in family.natural]
        names = [PARTS[part].prefix(family) + name for part in columns for name in columns[part]]
        if len(set(names)) < len(names):
            clash = next(name for name in names if names.count(name) > 1)
            raise ValueError(
                f"The column {clash!r} has the name of another part's coefficient. Rename it."
            )
        scales = []
        for grouping, own in zip(self.layout.groupings, self.effect_names):
            whose = f"{grouping.name}_" if len(family.terms) > 1 else ""
            scales += [f"sd_{whose}{x}" for x in own]
            scales += [f"corr_{whose}{own[a]}_{own[b]}" for a, b in grouping.term.pairs]
        for name in [x.name for x in family.shapes] + scales:
            while name in names:
                name += "_"
            names.append(name)
        return names

    @property
    def effect_names(self) -> list[list[str]]:
        """Of each grouping's random effects."""
        prefixes = {part.name: part.prefix for part in self.family.parts}
        return [
            [prefixes[part] + name for name, part in zip(grouping.effects, grouping.parts)]
            for grouping in self.layout.groupings
        ]

    @property
    def groups(self) -> Ints | None:
        """The number of each row's independent unit, unless the rows themselves are independent."""
        groups = self.data.arrays["groups"] if self.family.terms else None
        return integrator_of(self.family).units(groups)

    def with_nodes(self, nodes: int | None) -> Specification:
        """The same model under another quadrature, or with None under its default."""
        nodes = nodes or _default_nodes(self.family)
        if nodes == self.family.nodes:
            return self
        size = sum(term.size for term in self.family.terms)
        if not size:
            raise ValueError("n_nodes is for models with random effects, and this has none.")
        if nodes is not None and _default_nodes(self.family):
            if reason := self.quadrature_refusal(nodes):
                raise NotValid(f"n_nodes={nodes} is not valid here: {reason}")
        elif nodes is not None and (nodes**size > 200_000 or nodes > 500):
            raise ValueError(
                f"n_nodes={nodes} is too many for {size} random effect(s). Leave it out."
            )
        return replace(self, family=replace(self.family, nodes=nodes))

    def quadrature_refusal(self, nodes: int) -> str:
        """Why nested quadrature cannot have so many nodes. Empty if it can."""
        codes = list(self.data.arrays["groups"].T.astype(np.intp))
        if pair := crossing(codes):
            first, second = (self.layout.groupings[k].name for k in pair)
            return (
                f"quadrature needs nested groupings, and {first!r} and {second!r} cross. Leave "
                "it out, for Laplace's approximation."
            )
        sizes = [term.size for term in self.family.terms]
        if nodes <= (most := most_nodes(sizes, codes)):
            return ""
        return (
            f"each of the {len(codes[0]):,} rows would be evaluated at {nodes}**{sum(sizes)} "
            f"nodes, which is too many for the time and memory. The most is n_nodes={most}."
        )

    def place_of(self, name: str) -> int | None:
        """The position of a shape, or without covariates of any parameter, if it is one."""
        family, first = self.family, sum(map(len, self.layout.columns.values()))
        names = [x.name for x in (family.shapes if self.layout.regression else family.natural)]
        return first + names.index(name) if name in names else None

    @property
    def alpha_place(self) -> int | None:
        """That of a negative binomial regression's single ``alpha``."""
        return self.place_of("alpha") if self.family.baseline.name == "NegativeBinomial" else None

    @property
    def main_first(self) -> list[str]:
        """The parts, in the order in which their variables and notes are listed."""
        return sorted(self.layout.columns, key=lambda part: part != "exog")

    @property
    def df_model(self) -> int:
        """The number of slopes."""
        return sum(map(len, self.layout.columns.values())) - sum(self.layout.constants)

    def without_data(self) -> Specification:
        formula = self.formula and self.formula.without_rows()
        return Specification(self.family, self.layout, None, formula)

    def reduced(self, without: Container[str], zeros: Zeros | None = None) -> Specification:
        """A model of the same rows without some arguments, perhaps with another kind of zeros."""
        data, layout = self.data, self.layout
        names = {"endog": [layout.endog_name], **layout.columns}
        given = {
            name: Labelled(x, data.index, names.get(name) if layout.labelled else None)
            for name, x in data.arrays.items()
            if name not in without
        }
        if self.family.baseline.mass_at_one:  # only its design says that there is such a part
            given.setdefault("exog_ones", Labelled(np.ones((len(data), 1)), data.index))
        reading = Reading(
            given,
            data.index,
            data.kept,
            data.n_source_rows,
            False,
            self.family.trials,
            groupings=layout.groupings,
            smooths=layout.smooths,
        )
        return specify(replace(self.family, zeros=zeros or self.family.zeros), reading)

    def at_rows(self, keep: Mask) -> Specification:
        """The same model on some of its rows. A formula learns from those alone."""
        data, layout, formula = self.data, self.layout, self.formula
        names = {"endog": [layout.endog_name], **layout.columns} if layout.labelled else {}
        given: dict[str, Any] = {"trials": self.family.trials}
        for name, x in data.arrays.items():
            if formula is None or name not in ("endog", "groups", *formula.designs):
                given[name] = Labelled(x, data.index, names.get(name)).take(keep)
        if formula is None:
            reading = read_arrays({"endog": given.pop("endog"), **given}, "drop")
        else:
            assert formula.frame is not None
            frame = formula.frame[keep]
            reading = read_formula(
                formula.text,
                frame,
                None,
                given,
                "drop",
                formula.namespace,
                formula.removed,
                formula.sides,
            )
            assert reading.formula is not None
            reading.formula.columns, reading.formula.labels = formula.columns, formula.labels
        kept = (np.arange(len(data)) if data.kept is None else data.kept)[keep]
        reading = replace(reading, kept=kept, n_source_rows=data.n_source_rows, source=self.source)
        return specify(self.family, reading)

    def _whole_columns(self) -> pd.DataFrame | None:
        """The formula's columns in all of the user's rows, if the model leaves some rows out.

        Those rows still belong to a survey's design.
        """
        source, formula = self.source, self.formula
        if source is None or formula is None or formula.frame is None:
            return None
        if len(formula.frame) == len(source):
            return None
        names = [name for name in formula.frame.columns if name in source]
        return pd.DataFrame({name: source[name].array for name in names}, source.index)

    def saved(self) -> dict[str, Any]:
        family, formula = self.family, self.formula
        options = {
            "inflation": family.link.name,
            "integer": family.integer,
            "trials": family.trials,
            "quasi": family.quasi,
            "p": family.p,
            "var_power": family.baseline.var_power,
            "nodes": family.nodes,
            "truncation": family.truncation,
        }
        return {
            "options": options,
            "layout": self.layout.saved(),
            "observations": self.rows and vars(self.rows),
            "formula": formula and formula.saved(),
            "frame": formula and formula.frame,
            "source": self._whole_columns(),
        }

    @classmethod
    def restored(cls, baseline: Baseline, zeros: Zeros, saved: dict[str, Any]) -> Specification:
        layout, options = Layout.restored(saved["layout"]), saved["options"]
        if baseline.bounded and ("trials" in layout.given or options["trials"] is not None):
            baseline = KNOWN_TRIALS
        baseline = QUASI_POISSON if options["quasi"] else baseline
        baseline = baseline if options["p"] is None else with_power(baseline, "", options["p"])
        baseline = with_var_power(baseline, zeros, options["var_power"])
        baseline = variant_of(baseline, options["truncation"], "exog_ones" in layout.columns)
        link, dispersed = LINKS[options["inflation"]], "exog_disp" in layout.columns
        return cls(
            Family(
                baseline,
                zeros if options["truncation"] is None else TRUNCATED,
                link,
                options["integer"],
                options["trials"],
                dispersed,
                tuple(grouping.term for grouping in layout.groupings),
                options["nodes"],
            ),
            layout,
            saved["observations"] and Observations(**saved["observations"]),
            saved["formula"] and Formula.restored(saved["formula"], saved["frame"]),
            None if saved["source"] is None else Source(saved["source"], is_excerpt=True),
        )


def _default_nodes(family: Family) -> int | None:
    """None lets the quadrature choose them. Where it cannot be used, the one node is Laplace's."""
    return 1 if len(family.terms) > 1 or any(x.size > 3 for x in family.terms) else None


def is_regression(reading: Reading) -> bool:
    return bool(reading.arguments.keys() & {*PARTS, "offset", "offset_infl", "exposure", "groups"})


def _check_options(family: Family, given: Container[str]) -> None:
    baseline = family.baseline
    if "exog_ones" in given and baseline.name != "Beta":
        raise ValueError(
            f"ones= and exog_ones are for shares, in the beta models, and not for {family.name}."
        )
    if "var_weights" in given and not baseline.takes_var_weights:
        raise ValueError(
            f"var_weights is for the normal, gamma and Tweedie models, in which a mean of several "
            f"values has the same kind of distribution. In {family.name} it has not. "
            + ("Model the totals, with exposure=." if baseline.discrete else "Use dispersion=.")
        )
    if "censor_above" not in given:
        return
    if "exog_ones" in given:
        raise ValueError("With censor_above no share of 1 can be seen: leave ones= out.")
    if family.quasi:
        raise ValueError("A censored model needs its whole distribution: drop quasi=True.")
    refuse_whole_parameter("censor_above", baseline, family.integer)


def _censoring(family: Family, arrays: dict[str, Array]) -> tuple[int, float | None]:
    """The number of censored observations, and the cap if all rows have the same."""
    if "censor_above" not in arrays:
        return 0, None
    y, caps, copies = arrays["endog"], arrays["censor_above"], row_copies(arrays)
    copies = np.ones(len(y)) if copies is None else copies
    censored, seen = copies @ (y >= caps), y < caps
    # Zeros by themselves give a plain count model a probability to fit, and any other none.
    if family.zeros.has_part or (family.baseline.mass_at_zero and not family.baseline.discrete):
        seen &= y != 0
    if censored and not copies @ seen:
        which = "value" if censored == copies.sum() else "non-zero value"
        raise ValueError(
            f"Every {which} of endog is censored, at or above censor_above, so nothing shows "
            "how large they are. Check the cap."
        )
    return int(censored), float(caps[0]) if np.all(caps == caps[0]) else None


def specify(family: Family, reading: Reading) -> Specification:
    """Check that the family can take these data."""
    name, given = family.baseline.name, reading.arguments.keys()
    if given & {"exog_infl", "offset_infl"} and not family.zeros.has_part:
        raise ValueError(
            f"{name} has no zero part to take exog_infl, offset_infl or a formula with '|'. Use "
            f"ZeroInflated{name} or Hurdle{name}."
        )
    _check_options(family, given)
    if "exog_ones" in given:
        family = replace(family, baseline=variant_of(family.baseline, None, True))
    family = replace(family, dispersed="exog_disp" in given)
    reading = reading.with_effects_in([part.name for part in family.parts])
    arguments = reading.arguments
    if family.dispersed and not family.baseline.shapes:
        wider = {"Binomial": "BetaBinomial"}.get(
            name, "NegativeBinomial" if family.baseline.discrete else "Gamma"
        )
        raise ValueError(
            f"{family.name} has no shape for dispersion= or exog_disp to act on. Use "
            f"{family.zeros.prefix}{wider}."
        )
    if family.quasi and reading.groupings:
        raise ValueError(
            "Random effects need a likelihood, and quasi=True has none. Use cov_type='cluster'."
        )
    smooths = tuple(x for x in reading.smooths if x.argument in arguments)
    if family.quasi and smooths:
        raise ValueError(
            "A likelihood chooses the smoothness of s(), and quasi=True has none. Use a spline "
            "such as bs(x, df=4), or the Tweedie or negative binomial with robust errors."
        )
    if family.baseline.known_trials and not reading.has_trials:
        raise ValueError(f"{family.name} needs the number of trials: pass trials=, which may be 1.")
    arrays = {name: item.values for name, item in arguments.items()}
    arrays["endog"] = y = checked_outcome(family, arguments).values
    used, weights = used_rows(arrays, "endog"), row_copies(arrays)
    n_censored, cap = _censoring(family, arrays)
    parts = [DESIGN_ARGUMENTS[part.name] for part in family.parts if is_regression(reading)]
    if parts and family.baseline.bounded:
        raise ValueError("Beta-binomial regression needs the number of trials: pass trials=.")
    if parts and family.integer:
        raise ValueError("integer=True is for models without covariates, offset or exposure.")
    columns = {part: column_names(part, arguments) for part in parts}
    bases = {x: reading.bases.get(x) or basis_of(x, arrays, columns[x]) for x in parts}
    notes = [note for part in reversed(parts) for note in reading.notes.get(part, [])]
    in_units = family.baseline.ratio_of is None  # the predictor has the outcome's
    if "exposure" in arrays and in_units:
        notes.append(
            f"The {family.baseline.label} has no log link: the log of the exposure is added to mu, "
            "and does not multiply it. Model the outcome divided by the exposure."
        )
    if "censor_above" in arrays and not n_censored and np.isfinite(arrays["censor_above"]).any():
        notes.append(
            f"No value reaches censor_above: the largest is {used.max():g}. Check that the cap "
            "has the units of the outcome."
        )
    if "offset" in arrays and not in_units:
        notes += filter(None, [offset_caveat(arrays["offset"])])
    if "offset_infl" in arrays and family.truncated:
        notes += filter(None, [zero_offset_caveat(arrays["offset_infl"], y)])
    groupings, outermost = checked_groupings(reading.groupings, arrays)
    notes += repeated_row_caveats(groupings, arrays)
    family = replace(family, terms=tuple(grouping.term for grouping in groupings))
    family = replace(family, nodes=(family.nodes or _default_nodes(family)) if groupings else None)
    layout = Layout(
        endog_name=(arguments["endog"].names or ["y"])[0],
        columns=columns,
        given=list(arrays),
        labelled=reading.index is not None,
        drops_missing=reading.drops_missing,
        nobs=len(y) if weights is None else int(weights.sum()),
        n_zeros=int(np.count_nonzero(y == 0) if weights is None else weights[y == 0].sum()),
        largest=float(used.max()),
        constants=[basis.has_constant for basis in bases.values()],
        notes=list(dict.fromkeys(notes)),
        groupings=groupings,
        outermost=outermost,
        n_censored=n_censored,
        cap=cap,
        smooths=smooths,
    )
    rows = Observations(arrays, reading.index, reading.kept, reading.n_source_rows)
    return Specification(family, layout, rows, reading.formula, reading.source, bases)

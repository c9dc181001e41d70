"""Data and a fit for any options, and the other ways to write down the same analysis.

Every model is ``y ~ x + w + f``, with ``x`` in the zero part and ``w`` in the dispersion. The
number ``w`` is constant within a group, and ``f`` is a factor. Only the public interface is used.
"""

import itertools
import os
import pickle
import zlib
from collections import Counter
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd
import slow_likelihood
from cases import CASES, TRIALS, Case

# Another round gives every pair other data and another family: GUARD_ROUND=1 pytest tests/guards
ROUND = int(os.environ.get("GUARD_ROUND", "0"))
N_GROUPS = 36
GROUP_SIZE = 5

# The column of each argument that has a value for each row.
COLUMNS = {
    "freq_weights": "fw",
    "sample_weights": "sw",
    "exposure": "t",
    "offset": "o",
    "offset_infl": "oz",
    "trials": "n",
    "var_weights": "vw",
    "censoring": "cap",
}
# ``cov_type``, and the columns that ``cov_kwds`` names.
COVARIANCES = {
    "robust": ("HC1", {}),
    "cluster": ("cluster", {"groups": "psu"}),
    "two-way cluster": ("cluster", {"groups": ["psu", "wave"]}),
    "HAC": ("HAC", {}),
    "survey": ("survey", {"strata": "stratum", "groups": "psu"}),
}
ONE_GROUPING = ("random intercept", "random slope", "random zero")
SEVERAL_GROUPINGS = tuple(slow_likelihood.SECOND_GROUPINGS)
RANDOM = (*ONE_GROUPING, *SEVERAL_GROUPINGS)
OPTIONS = (
    *COLUMNS,
    "dispersion",
    "link",
    *ONE_GROUPING,
    *COVARIANCES,
    "constraints",
    "penalty",
    "quasi",
    "other p",
    "subset",
    "missing",
    "truncation",
    "ones",
    *SEVERAL_GROUPINGS,
)
# The power in the variance that is not the default.
OTHER_P = {"NegativeBinomial": 1, "GeneralizedPoisson": 2}
# The kind of fit that an option makes, as the table of capabilities names it.
KIND_OF = {
    "sample_weights": "survey",
    "survey": "survey",
    "quasi": "quasi",
    **dict.fromkeys(RANDOM, "random effects"),
    "crossed": "crossed",
    "constraints": "constraints",
    "penalty": "penalty",
    "truncation": "truncation",
    "censoring": "censoring",
    "smooth": "smooths",
    "HAC": "HAC or two-way",
    "two-way cluster": "HAC or two-way",
}
# The pairs that cannot be fitted, and words of the reason.
REFUSED = {
    ("trials", "quasi"): "trials is for the binomial",
    ("trials", "other p"): "trials is for the binomial",
    ("quasi", "other p"): "p is for the negative binomial",
    ("dispersion", "quasi"): "no shape for dispersion",
    ("offset_infl", "quasi"): "no zero part",
    ("random zero", "quasi"): "no zero part",
    ("random intercept", "quasi"): "need a likelihood",
    ("random slope", "quasi"): "need a likelihood",
    ("quasi", "truncation"): "needs its whole distribution",
    **{(x, "truncation"): "for the plain count" for x in ("offset_infl", "link", "random zero")},
    ("censoring", "quasi"): "needs its whole distribution",
    ("censoring", "ones"): "no share of 1 can be seen",
    ("trials", "var_weights"): "var_weights is for the normal",
    **{
        ("var_weights", x): "var_weights is for the normal"
        for x in ("quasi", "other p", "truncation")
    },
    ("var_weights", "ones"): "are for shares",
    **{(x, "ones"): "are for shares" for x in ("trials", "quasi", "other p", "truncation")},
    ("constraints", "penalty"): "unexpected keyword 'constraints'",
    **{(option, "HAC"): "only a whole id has a score" for option in ONE_GROUPING},
    ("HAC", "nested"): "only a whole id has a score",
    **{("quasi", option): "need a likelihood" for option in SEVERAL_GROUPINGS},
    **{(x, "crossed"): "groupings of this model cross" for x in ("sample_weights", *COVARIANCES)},
}
# The options that only some families take.
TAKEN_BY = {
    "quasi": lambda case: case.name == "Poisson",
    "other p": lambda case: case.baseline in OTHER_P,
    "trials": lambda case: "trials" in case.options,
    "dispersion": lambda case: bool(case.shapes),
    "offset_infl": lambda case: bool(case.prefix),
    "link": lambda case: bool(case.prefix),
    "random zero": lambda case: bool(case.prefix),
    "truncation": lambda case: case.discrete and not case.prefix,
    "var_weights": lambda case: case.baseline in ("Normal", "Gamma", "Tweedie"),
    "ones": lambda case: case.baseline == "Beta",
}
CHANGES = (
    "outcome's units",
    "covariates' units",
    "reference level",
    "order of rows",
    "repeated rows",
    "rows left out beforehand",
    "offset()",
    "arrays for names",
    "arrays for the formula",
    "pickled model",
    "pickled results",
)
IDENTITY_LINK = ("Normal", "TruncatedNormal", "Tobit")
LOG_LINK = ("LogNormal", "HalfNormal", "Exponential", "Gamma")


def families_for(options):
    """The families that take all these options; failing any, those that take the narrowest."""
    tests = [test for option, test in TAKEN_BY.items() if option in options]
    found = [case for case in CASES if all(test(case) for test in tests)]
    if not ROUND and set(options) & {*RANDOM, "constraints", "penalty"}:
        # These fits would take a fifth of all the time, so they are left to the further rounds.
        found = [case for case in found if case.baseline != "BetaNegativeBinomial"]
    return found or list(filter(tests[0], CASES))


def rotated(sets_of_options):
    """An analysis for each set of options, of the family that those options have met least."""
    order = list(np.random.default_rng(ROUND).permutation(CASES))
    met = Counter()
    for options in sets_of_options:
        case = min(
            families_for(options),
            key=lambda case: (
                sum(met[option, case.baseline] for option in options),
                met[case.name],
                order.index(case),
            ),
        )
        met.update([case.name, *((option, case.baseline) for option in options)])
        yield Analysis(case, options)


def true_params(case, options):
    params = {"Intercept": 1.0, "x": 0.4, "w": -0.3, "f[T.b]": 0.2, "f[T.c]": -0.1}
    params.update(zip(case.shape_names, case.shapes))
    if case.prefix:
        params.update({case.zero_prefix + "Intercept": -0.9, case.zero_prefix + "x": 0.4})
    if "ones" in options:
        params.update({"one_Intercept": -1.2, "one_w": 0.5})
    if "other p" in options:
        params["alpha"] = 1.5 if case.baseline == "NegativeBinomial" else 0.15
    if "dispersion" in options and case.shapes:
        params["disp_Intercept"] = np.log(params[case.shape_names[case.dispersed]])
        params["disp_w"] = 0.2
    if case.baseline == "GeneralizedPoisson":
        params["disp_Intercept"] = 0.25 if "other p" in options else 0.7
        params["disp_w"] = 0.05 if "other p" in options else 0.2
    names = slow_likelihood.effect_names(case, options)
    second = slow_likelihood.second_groupings(options)
    whose = "id_" if second else ""
    params.update({f"sd_{whose}{x}": 0.5 if x in ("Intercept", "x") else 1.0 for x in names})
    params.update({f"corr_{whose}{a}_{b}": 0.3 for a, b in itertools.combinations(names, 2)})
    params.update({f"sd_{grouping}_Intercept": 0.5 for grouping in second})
    return params


def draw(case, options, base, phi, rng, size):
    """Counts are drawn by inversion of the cdf, and cut at 60."""
    if case.discrete:
        with np.errstate(all="ignore"):
            terms = slow_likelihood.log_density(case, options, base, phi, np.arange(60.0)[:, None])
        cdf = np.exp(terms).cumsum(axis=0)
        return (cdf < rng.random(size) * cdf[-1]).sum(axis=0).astype(float)
    y = base.ppf(rng.random(size)) if hasattr(base, "ppf") else base.rvs(size, random_state=rng)
    while case.prefix == "Hurdle" and not y.all():
        y = np.where(y == 0, base.rvs(size, random_state=rng), y)
    return np.where(rng.random(size) < phi, 0, y) if case.prefix else y


@cache
def sample(case, options, link, seed):
    """A frame drawn from the model, with a column for every option."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(N_GROUPS), GROUP_SIZE)
    size = len(ids)
    clusters = np.minimum(ids, ids // 2 + 12)  # of one or two whole groups
    has_effects = any(option in RANDOM for option in options)
    frame = pd.DataFrame(
        {
            "id": ids,
            "half": np.arange(size) % GROUP_SIZE // 3,
            "rater": np.arange(size) % 12,
            "psu": clusters,
            "stratum": clusters % 4,
            "wave": ids % 17 if has_effects else rng.integers(0, 40, size),
            "x": rng.normal(size=size),
            "w": rng.normal(size=N_GROUPS)[ids],
            "f": rng.choice(list("abc"), size),
            "extra": rng.normal(size=size),
            "fw": rng.choice([0, 1, 2, 3], size, p=[0.05, 0.65, 0.2, 0.1]),
            "sw": rng.uniform(1, 4, N_GROUPS)[ids] if has_effects else rng.uniform(1, 4, size),
            "t": rng.uniform(0.5, 2, size),
            "o": rng.normal(0, 0.3, size),
            "oz": rng.normal(0, 0.3, size),
            "n": rng.integers(6, 16, size),
            "chosen": (clusters != 2) & (rng.random(size) < 0.9),
        },
        index=np.arange(size) * 2 + 7,  # so that no label is a position
    )
    frame["vw"] = np.arange(size) % 7 / 2 + 0.5
    params = true_params(case, options)
    names = slow_likelihood.effect_names(case, options)
    variates = rng.normal(size=(len(names), N_GROUPS))[:, ids]
    effects = slow_likelihood.effects_of(names, params, variates)
    for grouping in slow_likelihood.second_groupings(options):
        codes = slow_likelihood.groups_of(grouping, frame)
        effects["Intercept"] += rng.normal(0, params[f"sd_{grouping}_Intercept"], size)[codes]
    taken = [x for x in options if x not in TAKEN_BY or TAKEN_BY[x](case)]
    base, phi = slow_likelihood.row_models(case, taken, link, params, frame, effects)
    frame["y"] = draw(case, taken, base, phi, rng, size)
    caps = np.quantile(frame.y[frame.y != 0], [0.7, 0.9])
    caps = np.maximum(np.ceil(caps), 3) if case.discrete else caps
    frame["cap"] = np.append(caps, np.inf)[np.arange(size) % 3]
    if "quasi" in options:
        frame["y"] *= rng.uniform(0.5, 1.5, size)
    if "missing" in options:
        columns = ["y", "x", "f", *(COLUMNS[x] for x in options if x in COLUMNS)]
        if has_effects:
            columns.append("id")
        columns += [x.removeprefix("id:") for x in slow_likelihood.second_groupings(options)]
        if {"cluster", "two-way cluster", "survey"} & set(options):
            columns.append("psu")
        for column, label in zip(columns, rng.permutation(frame.index[frame.fw > 0])):
            frame[column] = frame[column].where(frame.index != label)
    return frame


@dataclass(frozen=True)
class Analysis:
    """A family with some options. ``changes`` are ways to write it that must not matter."""

    case: Case
    options: tuple
    changes: tuple = ()

    def __str__(self):
        return f"{' & '.join(self.options)}: {self.case.name}"

    def has(self, *options):
        return any(option in self.options for option in options)

    def changed(self, *changes):
        return Analysis(self.case, self.options, tuple(filter(self.allows, changes)))

    @property
    def unchanged(self):
        return self.changed()

    @property
    def seed(self):
        return zlib.crc32(" ".join(self.options).encode()) + ROUND

    @property
    def link(self):
        return ("probit", "cloglog")[self.seed % 2] if self.has("link") else "logit"

    @property
    def is_survey(self):
        """Whether rows that are left out still count in the variance."""
        return self.has("survey", "sample_weights")

    def allows(self, change):
        """Whether there is such a way to write this analysis."""
        return {
            "outcome's units": self.has("quasi") or self.case.baseline in IDENTITY_LINK + LOG_LINK,
            "arrays for the formula": not self.has(*RANDOM),
            "repeated rows": self.has("freq_weights"),
            "offset()": self.has("exposure", "offset", "offset_infl"),
            "rows left out beforehand": self.has("subset", "missing") and not self.is_survey,
        }.get(change, True)

    # Units

    @property
    def x_unit(self):
        """What ``x`` is multiplied by. ``w`` is divided by it."""
        return (1e6, 1e-6)[self.seed // 2 % 2] if "covariates' units" in self.changes else 1.0

    @property
    def y_unit(self):
        if "outcome's units" not in self.changes:
            return 1.0
        if self.has("exposure") and self.case.baseline in IDENTITY_LINK:
            return 1e-6  # the exposure is raised to this power, which must not overflow
        return (1e7, 1e-7)[self.seed // 4 % 2]

    @property
    def predictor_unit(self):
        return self.y_unit if self.case.baseline in IDENTITY_LINK else 1.0

    @property
    def exposure_unit(self):
        return 1e3 if "covariates' units" in self.changes and self.has("exposure") else 1.0

    @property
    def levels(self):
        return list("cab" if "reference level" in self.changes else "abc")

    def to_original(self, names):
        """The matrix and the shift that take these parameters to those without any changes."""
        main = ["Intercept", "x", "w", *(f"f[T.{level}]" for level in self.levels[1:])]
        scale = np.ones(len(names))
        sds = [f"sd_{x}_Intercept" for x in ("id", *slow_likelihood.SECOND_GROUPINGS.values())]
        sds += ["sd_Intercept", "sd_x", "sd_id_x"]
        scale[np.isin(names, [*main, "sigma", *sds])] /= self.predictor_unit
        scale[np.isin(names, ["x", "sd_x", "sd_id_x", self.case.zero_prefix + "x"])] *= self.x_unit
        scale[np.isin(names, ["w", "disp_w", "one_w"])] /= self.x_unit
        matrix = np.diag(scale)
        if "reference level" in self.changes:
            places = [names.index(name) for name in ("Intercept", "f[T.a]", "f[T.b]")]
            constant, a, b = matrix[places]
            matrix[places] = [constant + a, b - a, -a]

        shifts = {"Intercept": np.log(self.exposure_unit)}
        if self.case.baseline in IDENTITY_LINK:
            shifts["disp_Intercept"] = -np.log(self.y_unit)
        else:
            shifts["Intercept"] -= np.log(self.y_unit)
        return matrix, np.array([shifts.get(name, 0) for name in names])

    # Data

    @property
    def original(self):
        return sample(self.case, self.options, self.link, self.seed)

    def used(self, frame):
        """Which rows of a frame enter the fit."""
        complete = frame.notna().all(axis=1)
        return complete & frame.chosen if self.has("subset") else complete

    def converted(self, frame):
        """The frame in this analysis's units and order of levels."""
        if not self.changes:
            return frame
        columns = {name: column.to_numpy() for name, column in frame.items()}
        units = {
            "y": self.y_unit,
            "x": self.x_unit,
            "w": 1 / self.x_unit,
            "extra": self.x_unit,
            "sw": self.x_unit,
            "o": self.predictor_unit,
            "cap": self.y_unit,
        }
        columns.update({name: columns[name] * unit for name, unit in units.items()})
        if self.has("exposure"):
            columns["t"] = (columns["t"] * self.exposure_unit) ** self.predictor_unit
        columns["f"] = pd.Categorical(columns["f"], self.levels)
        return pd.DataFrame(columns, frame.index)

    @cached_property
    def data(self):
        frame = self.original
        if "rows left out beforehand" in self.changes:
            frame = frame[self.used(frame)]
        if "repeated rows" in self.changes:
            frame = frame.assign(y=frame.y.where(frame.fw.notna()))
            frame = frame.loc[frame.index.repeat(frame.fw.fillna(1))].reset_index(drop=True)
        if "order of rows" in self.changes:
            # A series keeps its autocovariances only if it is reversed.
            frame = frame[::-1] if self.has("HAC") else frame.sample(frac=1, random_state=0)
        return self.converted(frame)

    # The model

    @property
    def from_arrays(self):
        return "arrays for the formula" in self.changes

    def formula(self):
        main, zero = "y ~ x + w + f", "x"
        if self.has("smooth"):  # of a variable in which the truth is curved
            main, zero = "y ~ s(x * abs(x)) + w + f", "s(x, k=5)"
        if self.has("random intercept", "random slope", *SEVERAL_GROUPINGS):
            constant = "1" if self.has("random intercept", *SEVERAL_GROUPINGS) else "0"
            main += f" + ({constant} + x | id)" if self.has("random slope") else " + (1 | id)"
        main += "".join(f" + (1 | {x})" for x in slow_likelihood.second_groupings(self.options))
        if self.has("random zero"):
            zero += " + (1 | id)"
        if "offset()" in self.changes:
            if self.has("exposure"):
                main += " + offset(np.log(t))"
            if self.has("offset"):
                main += " + offset(o)"
            if self.has("offset_infl"):
                zero += " + offset(oz)"
        return f"{main} | {zero}" if self.case.prefix or self.has("random zero") else main

    def columns(self):
        """The arguments that have a value for each row, and their columns."""
        left_out = set()
        if "repeated rows" in self.changes:
            left_out.add("freq_weights")
        if "offset()" in self.changes and not self.from_arrays:
            left_out.update(["exposure", "offset", "offset_infl"])
        taken = [x for x in self.options if x in COLUMNS.keys() - left_out]
        return {"censor_above" if x == "censoring" else x: COLUMNS[x] for x in taken}

    def designs(self, frame):
        levels = {f"f[T.{x}]": (frame.f == x).where(frame.f.notna()) for x in self.levels[1:]}
        main = pd.DataFrame({"Intercept": 1.0, **levels, "x": frame.x, "w": frame.w}).astype(float)
        designs = {"exog": main}
        if self.case.prefix:
            designs["exog_infl"] = main[["Intercept", "x"]]
        if self.has("dispersion"):
            designs["exog_disp"] = main[["Intercept", "w"]]
        if self.has("ones"):
            designs["exog_ones"] = main[["Intercept", "w"]]
        return designs

    def model(self):
        data = self.data
        arguments = {"trials": TRIALS} if TAKEN_BY["trials"](self.case) else {}
        by_value = self.from_arrays or "arrays for names" in self.changes
        for argument, column in self.columns().items():
            arguments[argument] = data[column].to_numpy() if by_value else column
        if self.has("link"):
            arguments["inflation"] = self.link
        if self.has("quasi"):
            arguments["quasi"] = True
        if self.has("other p"):
            arguments["p"] = OTHER_P.get(self.case.baseline, 1)
        if self.has("truncation"):
            arguments["truncation"] = slow_likelihood.truncation(self.options)
        if self.from_arrays:
            y = data.y.where(data.chosen) if self.has("subset") else data.y
            return self.case.model(y, **self.designs(data), **arguments, missing="drop")
        if self.has("dispersion"):
            arguments["dispersion"] = "~ w"
        if self.has("ones"):
            arguments["ones"] = "~ w"
        if self.has("subset"):
            arguments["subset"] = data.index[data.chosen] if by_value else data.chosen
        return self.case.model.from_formula(self.formula(), data, **arguments)

    # The fit

    def covariance(self, option):
        """``cov_type`` and ``cov_kwds``."""
        kind, columns = COVARIANCES[option]
        # A saved model keeps only the columns of its formula.
        if {"arrays for names", "arrays for the formula", "pickled model"} & set(self.changes):
            columns = {key: self.data[names].to_numpy() for key, names in columns.items()}
        return kind, {"maxlags": 2} if option == "HAC" else columns

    def fit(self):
        model = self.model()
        if "pickled model" in self.changes:
            model = pickle.loads(pickle.dumps(model))

        # Of two covariances the second replaces the first, or is asked for at once.
        covariances = [option for option in self.options if option in COVARIANCES]
        if "arrays for names" in self.changes:
            covariances = covariances[-1:]
        settings = {}
        if covariances:
            settings["cov_type"], settings["cov_kwds"] = self.covariance(covariances[0])
            settings["use_t"] = self.has("survey", "cluster")

        names = model.exog_names
        matrix, _ = self.to_original(names)
        x, w = matrix[[names.index("w" if self.has("smooth") else "x"), names.index("w")]]
        if self.has("constraints"):
            settings["constraints"] = ((x + 2 * w)[None], np.array([-0.1]))
        if self.has("penalty"):
            # The second weight holds w at 0. A quasi-likelihood has the outcome's units.
            alpha = (3 * x + 1000 * w) * (self.y_unit if self.has("quasi") else 1)
            results = model.fit_regularized(alpha=alpha, **settings)
        elif self.has("constraints"):
            results = model.fit_constrained(**settings)
        else:
            results = model.fit(**settings)
        if len(covariances) == 2:
            kind, keywords = self.covariance(covariances[1])
            results = results.get_robustcov_results(kind, **keywords)
        return pickle.loads(pickle.dumps(results)) if "pickled results" in self.changes else results

    def new_rows(self):
        """The arguments of ``predict`` for a few rows, whatever was done to the data's order."""
        frame = self.converted(self.original.iloc[::37].dropna())
        arguments = self.designs(frame) if self.from_arrays else {"exog": frame}
        if self.from_arrays or "arrays for names" in self.changes:
            for argument, column in self.columns().items():
                if argument not in ("freq_weights", "sample_weights", "censor_above"):
                    arguments[argument] = frame[column].to_numpy()
        return arguments


def pairs():
    """Those with several groupings come last. They are slow, so in a round only some are fitted."""
    every = list(itertools.combinations(OPTIONS, 2))
    yield from (pair for pair in every if pair[1] not in SEVERAL_GROUPINGS)
    yield from (pair for pair in every if pair[1] in SEVERAL_GROUPINGS)


PAIRS = list(rotated(pairs()))

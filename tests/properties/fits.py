"""Ways to write a data set that must not change its fit.

Each property takes a data set, a random generator and an empty folder, and returns a `Change`.
"""

import re
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pandas as pd

from countlab.models.mixed.family import family_of
from countlab.models.registry import get_model
from tests.properties.analyses import pick
from tests.properties.answers import (
    Becomes,
    Expectation,
    alarm_differences,
    answer,
    close_differences,
    exact_differences,
    unchanged,
)
from tests.properties.data_sets import DataSet, data_set

NAMES = (
    *("b", "u", "sigma", "alpha", "zero_b", "chain", "draw", "obs", "coef", "term", "index", "level", "mean"),
    *("C", "I", "T", "log", "pi", "offset", "weights", "class", "None", "x1", "x10", "a.b", "größe", "体重"),
    *("`water depth`", "`depth (m)`", "`% cover`", "`a:b`", "`in|out`", "`m/s`", "`2nd`", "`n[1]`", "`p~q`"),
)
ARMS = (
    ["a b", "b:c", "c]"],
    ["Intercept", "T.x", "x"],
    ["dose 2", "dose 10", "dose 100"],
    ["a|1", "b=2", "é"],
)


class Change(NamedTuple):
    before: DataSet
    after: DataSet
    expected: Expectation | None = None
    """Without this the arithmetic is the same, so every number must be, even those of a sampler."""
    renames: bool = False
    keeps_alarms: bool = False
    """The residual checks draw random numbers, and only some changes leave those as they were."""


def row_order(data, rng, folder):
    table = data.table.iloc[rng.permutation(len(data.table))]
    return Change(data, replace(data, table=table), unchanged, keeps_alarms=not data.samples)


def column_order(data, rng, folder):
    """The table's columns and the formulas' terms come in another order."""
    terms = {prefix: [each[k] for k in rng.permutation(len(each))] for prefix, each in data.terms.items()}
    table = data.table[rng.permutation(data.table.columns)]
    return Change(data, replace(data, table=table, terms=terms), unchanged)


def level_order(data, rng, folder):
    """A posterior keeps its baseline, since its priors are on the contrasts with that."""
    arms = list("acb") if data.samples else list(pick(rng, ["acb", "bac", "bca", "cab", "cba"]))
    sites = rng.permutation(data.table["site"].unique())
    table = data.table.astype({"arm": pd.CategoricalDtype(arms), "site": pd.CategoricalDtype(sites)})

    def expected(label):
        changes = "arm" in _variables(label) or _is_at_zero_of("arm", label, data)
        return None if changes and arms[0] != "a" else Becomes()

    return Change(data, replace(data, table=table), expected)


def names(data, rng, folder):
    """Columns and levels get awkward names. The arms keep their order, and half the fits are saved too."""
    new = dict(zip(data.table.columns, map(str, rng.permutation(NAMES)), strict=False))
    rename = partial(re.sub, r"\w+", lambda word: new.get(word[0], word[0]))
    sites = data.table["site"].unique()
    labels = pick(rng, [rng.permutation(len(sites)) + 10**17, [f"{k}:{k}=é" for k in range(len(sites))]])
    table = data.table.assign(
        arm=data.table["arm"].map(dict(zip("abc", pick(rng, ARMS), strict=True))),
        site=data.table["site"].map(dict(zip(sites, labels, strict=True))),
    ).rename(columns=lambda name: new[name].strip("`"))
    terms = {prefix: list(map(rename, each)) for prefix, each in data.terms.items()}
    after = replace(data, table=table, left=rename(data.left), terms=terms, factor=new["arm"])
    if "cluster" in data.options:
        after = after.with_options(cluster=new[data.options["cluster"]])
    return Change(data, replace(after, saved_as=pick(rng, [None, folder / "fit.nc"])), renames=True)


def units(data, rng, folder):
    """A covariate, the times and the exposure are in other units."""
    if not family_of(get_model(data.model)):
        return None  # Its priors are in the covariates' own units.
    factor, table = pick(rng, [1e-6, 1e-3, 2.54, 1e3, 1e6]), data.table
    hours = 1 if data.samples or "offset(log(days))" not in data.terms[""] else 24
    table = table.assign(x=table["x"] * factor, visit=table["visit"] * 86_400, days=table["days"] * hours)

    def expected(label):
        if label == "b[Intercept]":
            return Becomes(shift=-np.log(hours))
        return Becomes(1 / factor if "x" in _variables(label) and "rho" not in label else 1)

    return Change(data, replace(data, table=table), expected)


def origins(data, rng, folder):
    """Covariates and times are counted from another origin."""
    terms = [term for each in data.terms.values() for term in each]
    if data.samples and (not family_of(get_model(data.model)) or {"x:arm", "(1 + x | site)"} & set(terms)):
        return None  # Some prior is on an effect where the covariate is 0.
    shifts = {"x": pick(rng, [-3, 50, 2000]), "year": -2010, "visit": 1990}
    table = data.table.assign(**{name: data.table[name] + shift for name, shift in shifts.items()})

    def expected(label):
        return None if any(_is_at_zero_of(name, label, data) for name in ("x", "year")) else Becomes()

    return Change(data, replace(data, table=table), expected)


def weights(data, rng, folder):
    """A row with a weight stands for that many copies of itself."""
    if not family_of(get_model(data.model)):
        return None
    table = data.table.assign(times=rng.integers(1, 4, len(data.table)))
    repeated = replace(data, table=table.loc[table.index.repeat(table["times"])])
    if rng.random() < 0.5:
        return Change(repeated, replace(data, table=table).with_options(weights="times"), unchanged)
    return Change(repeated, replace(data, table=table, left=f"{data.left} | weights(times)"), unchanged)


def empty_rows(data, rng, folder):
    """Rows that observe nothing are added, in a group and an arm of their own."""
    ways = {"no count": ({"y": np.nan}, {"drop_missing": True})}
    if family_of(get_model(data.model)):
        ways["no weight"] = {"times": 0}, {"weights": "times"}
    if "cbind" in data.left:
        ways["no trials"] = {"y": 0, "n": 0}, {}
    cells, options = pick(rng, ways.values())
    table = data.table.assign(times=1)
    empty = table.sample(4, random_state=rng).assign(site="empty", arm="A0", x=40.0, **cells)
    table = pd.concat([table, empty]).sort_index(kind="stable").reset_index(drop=True)
    return Change(data, replace(data, table=table).with_options(**options))


def _write_spss(table, path):
    import pyreadstat

    pyreadstat.write_sav(table, path)


def _write_r(table, path):
    import rdata

    rdata.write_rds(path, table.astype(dict.fromkeys(["site", "plot", "arm"], "category")))


WRITERS = {
    "commas.csv": partial(pd.DataFrame.to_csv, index=False),
    "semicolons.csv": partial(pd.DataFrame.to_csv, index=False, sep=";", decimal=","),
    "tabs.txt": partial(pd.DataFrame.to_csv, index=False, sep="\t", encoding="utf-16"),
    "row_names.csv.gz": pd.DataFrame.to_csv,
    "table.xlsx": partial(pd.DataFrame.to_excel, index=False),
    "table.parquet": pd.DataFrame.to_parquet,
}
if find_spec("pyreadstat") and find_spec("rdata"):
    WRITERS |= {"table.dta": pd.DataFrame.to_stata, "table.sav": _write_spss, "table.rds": _write_r}


def file_format(data, rng, folder):
    path = folder / pick(rng, WRITERS)
    WRITERS[path.name](data.table, path)
    return Change(data, replace(data, table=path))


def saving(data, rng, folder):
    return Change(data, replace(data, saved_as=folder / "fit.nc"), keeps_alarms=True)


PROPERTIES = {
    each.__name__: each
    for each in (
        *(row_order, column_order, level_order, names, units),
        *(origins, weights, empty_rows, file_format, saving),
    )
}


def _variables(label):
    """Return the variables of a scalar's term: `b[x:arm[T.b]]` has x and arm, and `sigma[x|site]` has x."""
    inside = label.partition("[")[2].partition("|")[0]
    return set(re.findall(r"\w+", re.sub(r"\[.*?\]", "", inside))) - {"Intercept", "1"}


def _is_at_zero_of(variable, label, data):
    """Say whether a scalar describes the rows where a variable is 0, or at its baseline."""
    prefix, _, parameter = label.partition("[")[0].rpartition("_")
    terms, own = data.terms.get(prefix and f"{prefix}_", []), _variables(label)
    if parameter in ("sigma", "rho"):
        return f"(1 + {variable} | site)" in terms and (parameter == "rho" or variable not in own)
    is_contained = own | {variable} in [set(term.split(":")) for term in terms]
    return parameter == "b" and variable not in own and is_contained


def differences(change, before=None):
    """Fit both sides of a change, and list how their answers differ. `before` may be known already."""
    first, second = before or answer(change.before), answer(change.after)
    found = alarm_differences(first, second) if change.keeps_alarms else []
    if change.expected is None:
        return found + exact_differences(first, second, change.renames)
    if change.before.options.get("test") == "bootstrap":  # Its resamples differ, and are too few to compare.
        first, second = map(_without_p_values_of_tests, (first, second))
    return found + close_differences(first, second, change.expected)


def _without_p_values_of_tests(found):
    """Keep only whether each test has a p-value."""
    if not found.tables:
        return found
    tests = found.tables["tests"]
    return replace(found, tables=found.tables | {"tests": tests.assign(p_value=tests["p_value"] * 0 + 1)})


def check(seed, folder, properties=None, count=2):
    """Try some properties on one data set, and yield the name and the differences of each that applies."""
    data, order = data_set(seed), np.random.default_rng([34, seed]).permutation(list(PROPERTIES))
    known = answer(data)
    for name in properties or order[:count]:
        rng = np.random.default_rng([35, seed, *name.encode()])
        if change := PROPERTIES[name](data, rng, folder):
            yield str(name), differences(change, known if change.before is data else None)


def describe(seed):
    return str(data_set(seed))

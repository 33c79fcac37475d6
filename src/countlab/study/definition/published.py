"""Each row of a paper's table of simulation results is matched to one of the study's scenarios."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from countlab.errors import InputError, suggest
from countlab.fits.labels import is_test, label_of_test, parameter_of
from countlab.io.cells import to_number
from countlab.measures.performance import DESCRIPTIVES, MEASURES, SHARES
from countlab.measures.quantities import find_label
from countlab.study.identity import canonical
from countlab.study.keys import grid
from countlab.study.keys.settings import Study
from countlab.study.manifest import Scenario
from countlab.study.plugins.code import load_model
from countlab.study.replicates.statistics import label_of_choice, names_of_statistics

_TEXTS, _NUMBERS = ("method", "parameter", "measure"), ("value", "n", "mcse", "tolerance")
_SETTINGS = ("model", "formula", "zero", "dispersion", "design", "truth", "priors", "mcmc", "interval")
"""A column may name any key under these, whether or not the study varies it."""
_NEEDING_MOMENTS = (
    "bias",
    "relative_bias",
    "empirical_se",
    "mse",
    "rmse",
    "model_se",
    "model_se_error",
    "bias_eliminated_coverage",
    "width",
    "exaggeration",
)
_NEEDING_A_TEST = ("power", "wrong_sign", "exaggeration")


def read_tables(study: Study, scenarios: Mapping[str, Scenario], folder: Path) -> list[dict[str, Any]]:
    """Return the figures of all the published tables that a study names."""
    figures = []
    for index, source in enumerate(study.published):
        if not source.table:
            continue
        try:
            if study.solve or study.kind != "recovery":
                raise InputError("It needs a study with a known truth, and without `solve`.")
            found = _read(folder / Path(source.table).expanduser(), source.method, study, scenarios, folder)
        except InputError as error:
            raise InputError(f"published[{index}].table: {error}") from None
        figures += [each | {"source": source.source} for each in found]
    return figures


def _read(
    path: Path, method: str | None, study: Study, scenarios: Mapping[str, Scenario], folder: Path
) -> list[dict[str, Any]]:
    from countlab.io.columns import TableReader  # these need pandas, which most studies are read without
    from countlab.io.tables import read_table

    table = TableReader(read_table(path, ["parameter", "measure", "value"]))
    first = next(iter(scenarios.values()))
    for name in ("parameter", "measure", "value"):
        table.column(name)
    headers = [name for name in map(str, table.frame.columns) if name not in (*_TEXTS, *_NUMBERS)]
    columns = _columns_of(first.values, headers)
    spare = [name for name in headers if name not in columns.values()]
    document = study.model_dump(include=set(_SETTINGS))
    texts = {name: _cells(table, name) for name in (*_TEXTS, "value", *headers) if table.has(name)}
    fixed = {id_: _fixed_settings(document, each, spare) for id_, each in scenarios.items()} if spare else {}
    seen: dict[tuple[str, ...], dict[str, str]] = {}
    numbers = {name: table.numbers(name) for name in _NUMBERS if table.has(name)}
    figures: list[dict[str, Any]] = []
    for row in range(table.rows):
        given = {name: cells[row] for name, cells in texts.items()}
        figure: dict[str, Any] = {
            name: None if math.isnan(each[row]) else float(each[row]) for name, each in numbers.items()
        }
        try:
            scenario = _scenario({key: given[name] for key, name in columns.items()}, scenarios)
            named = _named(
                scenario, given.get("method") or method, given["parameter"], given["measure"], folder
            )
            _check_numbers(figure, named["measure"])
            figure["reason"] = _other_settings(given, fixed.get(scenario.id, {}))
            if not figure["reason"]:
                _check_measured(scenario, named, folder)
                _check_repeat(given, seen.setdefault(tuple(named.values()), given), spare)
        except InputError as error:
            raise InputError(
                f"In {table.describe(table.frame.index == table.frame.index[row])}, {error}"
            ) from None
        figures.append(
            named | dict.fromkeys(_NUMBERS) | figure | {"rounding": _last_digit(given["value"]) / 2}
        )
    alike = defaultdict(list)
    for figure in figures:  # Each statistic has a scale of its own.
        alike[figure["measure"], figure["measure"] in DESCRIPTIVES and figure["parameter"]].append(figure)
    for column in alike.values():  # A spreadsheet drops trailing zeros, so the finest rounding counts.
        finest = min(each["rounding"] for each in column)
        for figure in column:
            figure["rounding"] = finest
    return figures


def _columns_of(keys: Iterable[str], headers: list[str]) -> dict[str, str]:
    """Return the column of each key that has one. The key's last step will do, but the whole key wins."""
    return {key: name for key in keys for name in (key.rpartition(".")[2], key) if name in headers}


def _fixed_settings(document: Mapping[str, Any], scenario: Scenario, headers: list[str]) -> dict[str, Any]:
    """Return the scenario's value for each column that names a key which the study does not vary."""
    settings = dict(_flattened(grid.apply(document, scenario.values)))
    settings |= grid.scenario_truths(scenario)
    settings["interval"] = scenario.levels[0]
    # A last step that several keys share, such as `sd`, names none of them.
    found: dict[str, list[Any]] = {}
    for key, name in _columns_of(settings, headers).items():
        found.setdefault(name, []).append(settings[key])
    return {name: values[0] for name, values in found.items() if name in settings or len(values) == 1}


def _flattened(block: Mapping[str, Any], start: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value within nested mappings, with its dotted key."""
    for key, value in block.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{start}{key}.")
        elif value is not None:
            yield f"{start}{key}", value


def _other_settings(given: Mapping[str, str], fixed: Mapping[str, Any]) -> str:
    """Say in which fixed settings a row is not of this study, or return "" if there are none."""
    return " ".join(
        f"{name} is {given[name]} there, and {canonical(value)} here."
        for name, value in fixed.items()
        if given[name] and not _is_same(given[name], value)
    )


def _check_repeat(given: Mapping[str, str], earlier: Mapping[str, str], spare: list[str]) -> None:
    """Refuse a second row for one of our figures, if a column that names no key sets the two apart."""
    for name in spare:
        if given[name] != earlier[name]:
            raise InputError(
                f"the figure differs from an earlier one in the column '{name}', which is no key of the "
                "study. Name the column after its key, or keep only the rows that the study repeats."
            )


def _cells(table: Any, name: str) -> list[str]:
    codes, labels = table.cells(name)
    return [labels[code].strip() for code in codes]


def _scenario(wanted: Mapping[str, str], scenarios: Mapping[str, Scenario]) -> Scenario:
    """Return the one scenario that has the wanted values."""
    found = [
        each
        for each in scenarios.values()
        if all(_is_same(text, each.values[key]) for key, text in wanted.items())
    ]
    shown = ", ".join(f"{key} = {text}" for key, text in wanted.items()) or "no key"
    if not found:
        raise InputError(f"no scenario has {shown}.")
    if len(found) > 1:
        one, other, *_ = found
        lacking = [key for key in one.values if one.values[key] != other.values[key]]
        raise InputError(f"several scenarios have {shown}. Add a column {lacking[0]}.")
    return found[0]


def _is_same(text: str, value: Any) -> bool:
    """Say whether a cell's text spells a scenario's value."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        number = to_number(text, ".")
        number = to_number(text, ",") if number is None else number
        return number is not None and math.isclose(number, value, rel_tol=1e-9)
    if isinstance(value, str):
        return text.split() == value.split()
    spelt = "" if value is None else canonical(value)
    return "".join(text.lower().split()) == "".join(spelt.lower().split())


def _named(scenario: Scenario, method: str | None, label: str, measure: str, folder: Path) -> dict[str, str]:
    """Return the scenario, method, parameter and measure of one figure, as the study spells them."""
    if not method and len(scenario.methods) > 1:
        raise InputError(
            f"no method is named, and the study has {', '.join(scenario.methods)}. Fill in a column "
            "`method`, or give the entry a `method`."
        )
    method = method or next(iter(scenario.methods))
    if method not in scenario.methods:
        raise InputError(f"there is no method '{method}'. {suggest(method, scenario.methods)}")
    if measure not in MEASURES:
        raise InputError(f"there is no measure '{measure}'. {suggest(measure, MEASURES)}")
    known = [f"{name}[{each}]" for name, labels in scenario.labels.items() for each in labels]
    known += [*scenario.estimands, *map(label_of_test, scenario.terms), *scenario.statistics]
    known += map(label_of_choice, scenario.methods[method].choose)
    at = find_label(label, known)
    fitted = [each for each in scenario.needed_by(method).values() if not each.choose]
    if at is None and not any(each.function for each in fitted):
        others = {each.name for own in fitted for each in load_model(str(own.model), folder).parameters}
        if not any(own.formula for own in fitted):
            others -= scenario.labels.keys()
        if is_test(label) or parameter_of(label) not in others:
            raise InputError(f"the study has no parameter '{label}'. {suggest(label, known)}")
    return {
        "scenario": scenario.id,
        "method": method,
        "parameter": label if at is None else known[at],
        "measure": measure,
    }


def _check_measured(scenario: Scenario, named: Mapping[str, str], folder: Path) -> None:
    """Refuse a figure that no run of the study could measure."""
    method, label, measure = scenario.methods[named["method"]], named["parameter"], named["measure"]
    if label in names_of_statistics(scenario):
        problem = "" if measure in DESCRIPTIVES else "A statistic has only a `mean`, an `sd` and a `median`."
    elif measure in DESCRIPTIVES:
        read = f"p({label})" if is_test(label) else label
        problem = f'That is a measure of statistics. Name one, as in `statistics: {{value: "{read}"}}`.'
    elif is_test(label):
        problem = "" if measure == "power" else "A test has only a `power`."
    elif method.samples and measure in ("median_bias", "singular"):
        problem = "That is a measure of point estimates, and the method samples."
    elif method.estimates and label in method.without_mean and measure in _NEEDING_MOMENTS:
        problem = "Its estimates can be infinite, so it has a `median_bias` and no moments."
    elif measure in _NEEDING_A_TEST and not _has_test(scenario, label, folder):
        problem = "It has no test. An estimand gets one from `against`."
    else:
        problem = ""
    if problem:
        raise InputError(f"the study does not measure the {measure} of {label}. {problem}")


def _has_test(scenario: Scenario, label: str, folder: Path) -> bool:
    """Say whether a scalar may have a test. An sd has none, and nor has an estimand without a null value."""
    if label in scenario.estimands:
        return not math.isnan(scenario.tests.get(label, {}).get("against", math.nan))
    parameters = load_model(scenario.model, folder).parameters
    return not any(each.name == parameter_of(label) and each.support == "positive" for each in parameters)


def _check_numbers(figure: Mapping[str, Any], measure: str) -> None:
    if figure["value"] is None:
        raise InputError("the value is missing.")
    if measure in SHARES and not 0 <= figure["value"] <= 1:
        raise InputError(f"the {measure} is {figure['value']:g}. Give it as a share, from 0 to 1.")
    for name in ("n", "mcse", "tolerance"):
        least = 1 if name == "n" else 0
        if figure.get(name) is not None and figure[name] < least:
            raise InputError(f"{name} cannot be {figure[name]:g}.")


def _last_digit(text: str) -> float:
    """Return the place value of a number's last digit.

    It is at most 0.01 for a figure up to 1 in size, since a power of 1 or a bias of 0 may be exact.
    """
    try:
        number = Decimal(text.replace(",", "."))
        return 10.0 ** min(int(number.as_tuple().exponent), -2 if abs(number) <= 1 else 0)
    except (InvalidOperation, ValueError):
        return 0.0

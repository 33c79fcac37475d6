"""Maximum likelihood against glmmTMB 1.1.14, within the gaps that its optimiser leaves."""

import pytest

import countlab
from tests.ml_references import ML_CASES, ml_arguments, ml_reference


def unordered(label):
    name, _, inside = label.partition("[")
    return name, *sorted(inside[:-1].split(":"))


def differences(fit, reference):
    if not -0.002 < fit.loglik - reference["loglik"] < 0.02:
        yield "loglik"
    if abs(fit.aic + 2 * fit.loglik - 2 * reference["df"]) > 1e-6:
        yield "aic"
    ours = {unordered(label): row for label, row in fit.summary().iterrows()}
    for label, right in reference["estimates"].items():
        row = ours[unordered(label)]
        allowed = 0.02 * right["se"] if "se" in right else 0.02 * abs(right["estimate"]) + 0.005
        if not abs(row["estimate"] - right["estimate"]) <= allowed:
            yield label
        if "se" in right and not abs(row["se"] / right["se"] - 1) <= 0.02:
            yield f"se of {label}"
    for test in ("wald", "lrt"):
        table = {unordered(f"[{term}]"): row for term, row in fit.tests(test=test).iterrows()}
        for term, right in reference["tests"].items():
            row, allowed = table[unordered(f"[{term}]")], 0.05 + 0.04 * right[test] * (test == "wald")
            if row["df"] != right["df"] or not abs(row["statistic"] - right[test]) <= allowed:
                yield f"{test} of {term}"


@pytest.mark.parametrize("case", ML_CASES)
def test_the_fit_agrees(case):
    try:
        arguments = ml_arguments(case)
    except FileNotFoundError:
        pytest.skip("needs the outside data in ../shared")
    fit = countlab.fit(**arguments, estimator="ml")
    assert fit.converged
    assert list(differences(fit, ml_reference(case))) == []


def test_another_distribution_does_not_agree():
    fit = countlab.fit(**ml_arguments("equal_clinics") | {"model": "negbinomial1"}, estimator="ml")
    reference = ml_reference("equal_clinics")
    del reference["estimates"]["alpha"]
    assert "loglik" in differences(fit, reference)

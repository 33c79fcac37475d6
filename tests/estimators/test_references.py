"""Maximum likelihood against glmmTMB 1.1.14 and lme4 2.0.6, within the gaps that their optimisers leave."""

import json

import pytest

import countlab
from tests.ml_references import AS_IN_GLMMTMB, ML_CASES, ml_arguments, ml_reference
from tests.references import DATA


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
    fit = countlab.fit(**arguments, **AS_IN_GLMMTMB)
    assert fit.converged
    assert list(differences(fit, ml_reference(case))) == []


def test_another_distribution_does_not_agree():
    fit = countlab.fit(**ml_arguments("equal_clinics") | {"model": "negbinomial1"}, **AS_IN_GLMMTMB)
    reference = ml_reference("equal_clinics")
    del reference["estimates"]["alpha"]
    assert "loglik" in differences(fit, reference)


def gaps_from(case, **changes):
    """Each figure's distance from R's, in standard errors."""
    reference = json.loads((DATA / "reference" / "analyses" / f"{case}.json").read_text())
    options = AS_IN_GLMMTMB | reference["options"] | changes
    ours = countlab.fit(reference["model"], reference["data"], reference["formula"], **options).summary()
    return [
        abs(ours.at[label, column] - value) / ours.at[label, "se"]
        for label, figures in reference["estimates"].items()
        for column, value in figures.items()
    ]


@pytest.mark.parametrize("case", ["epil_profile", "epil_quadrature", "ohio_quadrature"])
def test_profiles_and_quadrature_agree(case):
    assert max(gaps_from(case)) < 0.02


def test_walds_intervals_and_laplaces_method_do_not_agree_with_those():
    assert max(gaps_from("epil_profile", ci="wald")) > 0.02
    assert max(gaps_from("ohio_quadrature", quadrature=1)) > 0.02

"""These phrases describe a method that chooses among others."""

from countlab.fits.labels import OVERDISPERSION, part_and_term, tested_by
from countlab.report.numbers import listed, stated
from countlab.study.manifest import Method

_PLACES = {
    "count": "",
    "zero": " in the zero part",
    "dispersion": " in the dispersion",
    "joint": " in all parts",
}


def rule_of(method: Method, interval: float) -> str:
    """Return the words that follow "the results of", in the past tense."""
    names = listed((f"“{name}”" for name in method.choose), len(method.choose))
    if method.by in ("aic", "bic"):
        return f"whichever of {names} had the least {method.by.upper()}, converged or not"
    if method.by == "converged":
        return f"the first of {names} that converged, or else of the last that did not fail"
    return (
        f"the first of {names} whose {name_of_test(str(method.by))} was not significant at the "
        f"{stated(1 - interval)} level, or else of the last"
    )


def name_of_test(label: str) -> str:
    """Return a phrase such as "test of x in the zero part"."""
    if tested_by(label) == OVERDISPERSION:
        return "Pearson chi-square test of overdispersion"
    part, term = part_and_term(tested_by(label))
    return f"test of {term}{_PLACES[part]}"

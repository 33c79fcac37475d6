"""What a reader must know of a fit by likelihood, in words."""

import numpy as np

from countlab.errors import InputError
from countlab.estimators.estimate import CORRELATION, SD, Estimate
from countlab.estimators.terms import degrees_of_freedom
from countlab.fits.estimated import Estimated
from countlab.fits.labels import first_few, parameter_of
from countlab.fits.separation import extreme_level
from countlab.models.mixed.family import family_of
from countlab.models.structure import has_trials

_FEW_DF = 30  # below which a z test at 5% rejects over 6% of the time


def problem_of(estimate: Estimate, labels: list[str]) -> str | None:
    """Why a fit counts as unconverged."""
    if estimate.stalled:
        return (
            "The search did not reach a maximum of the likelihood, so do not rely on the estimates. Simplify "
            "the model, or use the posterior."
        )
    if names := [label for label, lost in zip(labels, estimate.unbounded, strict=True) if lost]:
        return f"{first_few(names)} {'runs' if len(names) == 1 else 'run'} off to infinity."
    return None


def convergence_problem(fit: Estimated) -> str | None:
    if (problem := problem_of(fit.estimate, fit.labels)) is None or fit.estimate.stalled:
        return problem
    names = [label for label, lost in zip(fit.labels, fit.estimate.unbounded, strict=True) if lost]
    causes = (extreme_level(fit, label.partition("[")[2][:-1], parameter_of(label) != "b") for label in names)
    if level := next(filter(None, causes), None):
        cause = f"{level}{', which is complete separation' * has_trials(fit.model)}."
    elif parameter_of(names[0]) != "b":
        cause = "The zeros need no part of their own, or a simpler one."
    elif has_trials(fit.model):
        cause = "The covariates divide the successes from the failures, which is complete separation."
    else:
        cause = "The data bound it on one side at most."
    return (
        f"The fit has not converged: {problem} {cause} The number shown is only where the search stopped. "
        "Likelihood-ratio tests still hold. Merge levels, simplify the model, or use the posterior."
    )


def singularity(fit: Estimated) -> str | None:
    found, family, parts = fit.estimate, family_of(fit.model), []
    for k in np.flatnonzero(found.at_boundary):
        label, value = fit.labels[k], found.flat[k]
        if np.isnan(found.widths[k]):
            parts.append(f"the data do not fix {label}")
        elif found.kinds[k] in (SD, CORRELATION):
            parts += [f"{label} is {value:.0f}"] * bool(value or found.kinds[k] == SD)
        elif family and (dispersion := family.distribution.dispersion):
            parts.append(f"{label} is at its limit, where the counts are {dispersion.limit} counts")
    if not parts or found.stalled:
        return None
    return (
        f"The fit is singular: {'; '.join(parts[:5])}. That is a result, and the coefficients have their "
        "errors."
    )


def few_groups(fit: Estimated) -> str | None:
    """Of z tests that rest on few groups."""
    terms, design = fit.terms[""], fit.data.design
    if fit.analysis.df != "none" or fit.analysis.test == "bootstrap" or not design.terms:
        return None
    try:
        df = degrees_of_freedom("between_within", design, terms)
    except InputError:
        return "There are no more groups than coefficients that compare them, so their tests mean little."
    if not (names := [name for name, term in terms.items() if df[term.own[0]] < _FEW_DF]):
        return None
    return (
        f"The z test of {first_few(names)} rests on few groups, so its p-value is too small and its interval "
        "too narrow. Use df='between_within' (--df between_within), or test='bootstrap'."
    )


def figures(fit: Estimated) -> str:
    found, rows = fit.estimate, fit.data.design.rows
    if fit.analysis.estimator == "quasi":
        return (
            f"The dispersion is {found.scale:#.4g}: Pearson's chi-square over {rows - found.free:,} degrees "
            "of freedom."
        )
    spread = f"The residual sd is {found.scale**0.5:#.4g}. " * (fit.analysis.estimator == "linear")
    return (
        f"{spread}The log likelihood is {found.loglik:,.2f} with {found.free} parameters, and AIC is "
        f"{found.aic:,.2f}."
    )

"""What a reader must know of a fit by any estimator but the posterior, in words."""

from itertools import compress

import numpy as np

from countlab.estimators.solution import CORRELATION, SD, Estimates
from countlab.fits.estimated import Estimated
from countlab.fits.labels import first_few, parameter_of
from countlab.fits.separation import extreme_level
from countlab.models.mixed.family import family_of
from countlab.models.structure import has_trials


def problem_of(estimates: Estimates, labels: list[str]) -> str | None:
    """Say why a fit counts as unconverged, or return None."""
    if estimates.stalled:
        return (
            "The search did not reach a maximum of the likelihood, so do not rely on the estimates. Simplify "
            "the model, or use the posterior."
        )
    if names := list(compress(labels, estimates.diverges)):
        return f"{first_few(names)} {'runs' if len(names) == 1 else 'run'} off to infinity."
    return None


def convergence_problem(fit: Estimated) -> str | None:
    if (problem := problem_of(fit.estimates, fit.labels)) is None or fit.estimates.stalled:
        return problem
    names = list(compress(fit.labels, fit.estimates.diverges))
    causes = (extreme_level(fit, label.partition("[")[2][:-1], parameter_of(label) != "b") for label in names)
    if level := next(filter(None, causes), None):
        cause = f"{level}, which is complete separation." if has_trials(fit.model) else f"{level}."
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
    found, family, parts = fit.estimates, family_of(fit.model), []
    for k in np.flatnonzero(found.at_boundary):
        label, value = fit.labels[k], found.scalars[k]
        if np.isnan(found.standard_errors[k]):
            parts.append(f"the data do not fix {label}")
        elif found.kinds[k] in (SD, CORRELATION):
            if value or found.kinds[k] == SD:
                parts.append(f"{label} is {value:.0f}")
        elif family and (dispersion := family.distribution.dispersion):
            parts.append(f"{label} is at its limit, where the counts are {dispersion.limit} counts")
    if not parts or found.stalled:
        return None
    return (
        f"The fit is singular: {'; '.join(parts[:5])}. That is a result, and the coefficients have their "
        "errors."
    )


def too_few_groups(fit: Estimated) -> str | None:
    """Say which scalars have no interval and no test, for want of degrees of freedom."""
    if not (names := list(compress(fit.labels, np.isnan(fit.inference.df)))):
        return None
    return (
        f"There is no interval or test for {first_few(names)}: the groups are no more than the coefficients "
        "that compare them."
    )


def figures(fit: Estimated) -> str:
    """Give the estimated scale, the log likelihood and AIC, as far as the estimator has them."""
    estimates, sentences = fit.estimates, []
    if describe_scale := fit.estimator.describe_scale:
        sentences.append(describe_scale(estimates, fit.data.design.rows))
    if not np.isnan(estimates.loglik):
        sentences.append(
            f"The log likelihood is {estimates.loglik:,.2f} with {estimates.parameter_count} parameters, and "
            f"AIC is {estimates.aic:,.2f}."
        )
    return " ".join(sentences)

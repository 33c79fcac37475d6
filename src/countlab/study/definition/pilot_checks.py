"""A study is planned on a pilot's fit only if that fit passes its checks, or if the user insists."""

from collections.abc import Iterable
from pathlib import Path

from countlab.errors import InputError
from countlab.fits.approximation import Approximated
from countlab.fits.fitted import Fitted
from countlab.study.keys.settings import Study
from countlab.study.manifest import saved_fit_key
from countlab.study.plugins.code import load_model
from countlab.study.sources.saved_fit import open_fit


def failed_checks(fitted: Fitted) -> list[str]:
    """Return a few sentences on each check that a fit fails, with what to try."""
    from countlab.fits.residual_checks import residual_notice  # SciPy is slow to import.
    from countlab.fits.verdicts import convergence_problem

    if isinstance(fitted, Approximated) and (problem := convergence_problem(fitted.source)):
        return [problem]
    if isinstance(fitted, Approximated) and fitted.source.gives_risk_ratios:
        return ["Every count is 0 or 1, and a Poisson model would simulate others. Try the model 'binomial'."]
    return residual_notice(fitted)


def check_saved_fits(studies: Iterable[Study], cautions: list[str], folder: Path) -> list[str]:
    """Refuse a `truth.draws` whose fit fails a check, unless the study file has `cautions`.

    Then return the failed checks that those cautions do not yet hold. A study that makes its data by another
    model than the fit's has already taken a residual check's advice.
    """
    used = {
        (study.truth["draws"], study.model)
        for study in studies
        if isinstance(study.truth, dict) and saved_fit_key(study.truth) == "draws"
    }
    found = []
    for file, model in sorted(used):
        fitted = open_fit({"draws": file}, "draws", folder)
        if load_model(model, folder).name != fitted.model.name:
            continue
        for failure in failed_checks(fitted):
            if not cautions:
                raise InputError(
                    f"truth.draws: a study that is planned on {file} could be far off. {failure} Fit again, "
                    "or give your reason for planning on this fit as `cautions: [TEXT]`."
                )
            if not any(failure in caution for caution in cautions):
                found.append(f"The true values come from {Path(file).name}. {failure}")
    return found

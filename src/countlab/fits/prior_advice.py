"""These functions say which estimates a prior decides, and what to do about it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from countlab.fits.labels import first_few, parameter_of, without_mirrors
from countlab.fits.posterior import Posterior
from countlab.fits.prior_sensitivity import rules_of_thumb, sensitivity_table
from countlab.fits.separation import extreme_level
from countlab.formula.frames import INTERCEPT
from countlab.models.interface import Parameter
from countlab.models.mixed.origins import centred_part
from countlab.models.prior_draws import prior_keys
from countlab.models.structure import predictor_of, role_of

_MOST_LINES = 3
_FAR_FROM_ZERO = 2  # A covariate whose mean is this many sds from 0 should be centred.
_LARGE_SD = 5  # Past this sd of a covariate, its coefficient's variance is far below 1.


class PriorFlag(NamedTuple):
    """This flags a scalar that the prior under `key` decides.

    It is `leading` if it is a coefficient rather than a variance, and `cure` says what to do about it.
    """

    name: str
    key: str
    cure: str
    leading: bool
    reason: str


def prior_flags(fitted: Posterior) -> list[PriorFlag]:
    """Flag slopes first, then intercepts, then the rest. A model with no log prior gets rules of thumb."""
    model = fitted.model
    if not fitted.is_finite:
        return []
    cures: dict[str, str] = {}
    if model.log_prior is None:
        problems = rules_of_thumb(fitted)
        keys = {name: " or ".join(prior_keys(model, parameter_of(name))) for name in problems}
    else:
        table = sensitivity_table(fitted)
        problems = {}
        keys = {str(name): key for name, key in table["prior"][table["sensitive"]].items()}
    leads = {name: _is_leading(fitted, model.parameter(parameter_of(name))) for name in keys}
    for name, key, covariate in _set_far_from_data(fitted):
        keys[name], leads[name] = key, True
        cures[name] = f"It holds where {covariate} is 0, far from the data. Write center({covariate})."
    intercepts = {name for name in keys if leads[name] and name.endswith(f"[{INTERCEPT}]")}
    flags: list[PriorFlag] = []
    for name in sorted(keys, key=lambda name: (not leads[name], name in intercepts)):
        key = keys[name]
        # What moves a slope moves the intercept with it.
        of_slopes = (flag.cure for flag in flags if name in intercepts and flag.key == key)
        cure = problems.get(name) or cures.get(name) or next(of_slopes, None) or _remedy(fitted, name, key)
        reason = problems.get(name, f"The prior ({key}) decides much of it. {cure}")
        flags.append(PriorFlag(name, key, cure, leads[name], reason))
    return flags


def _set_far_from_data(fitted: Posterior) -> Iterator[tuple[str, str, str]]:
    """Yield each scalar that `b` or `sigma` sets where a far covariate is 0, with the key and the covariate.

    Such a prior pins the covariate's slopes near 0, which power-scaling need not see.
    """
    design = fitted.data.design
    for prefix, part in design.parts.items() if fitted.family else ():
        if not fitted.priors.keys() & {f"{prefix}b", f"{prefix}sigma"}:
            continue
        fixed, terms, intercepts, _ = centred_part({}, design, prefix)
        slopes = ["" if k in intercepts else label for k, label in enumerate(part.coefs)]
        blocks = [(f"{prefix}b", slopes, fixed)]
        blocks += [(f"{prefix}sigma", t.labels, each) for t, each in zip(part.terms, terms, strict=True)]
        for key, labels, centred in blocks:
            for label, moved in zip(labels, centred.moved, strict=True):
                if (
                    label
                    and moved
                    and key in fitted.priors
                    and label not in fitted.priors.get(f"{key}_each", ())
                ):
                    yield f"{key}[{label}]", key, next(iter(centred.origins))


def leading_lines(flags: Sequence[PriorFlag]) -> list[tuple[str, str]]:
    """Return a sentence and its remedy for each cause that bears on a coefficient."""
    causes: dict[tuple[str, str], list[str]] = {}
    for flag in flags:
        if flag.leading:
            causes.setdefault((flag.key, flag.cure), []).append(flag.name)
    lines = [
        (f"The prior {f'({key}) ' if key else ''}decides much of {first_few(names)}.", cure)
        for (key, cure), names in causes.items()
    ]
    if rest := [name for names in list(causes.values())[_MOST_LINES:] for name in names]:
        lines[_MOST_LINES:] = [(f"Priors also decide much of {first_few(rest)}.", "See prior_warnings().")]
    return lines


def quiet_line(flags: Sequence[PriorFlag]) -> str:
    """Return one mild sentence on the flagged variances, since few groups always leave those to a prior."""
    if not (quiet := [flag for flag in flags if not flag.leading]):
        return ""
    keys = ", ".join(dict.fromkeys(flag.key for flag in quiet if flag.key))
    names = first_few(without_mirrors(flag.name for flag in quiet), 3)
    prior = f"The prior ({keys})" if keys else "The prior"
    verb = "also shapes" if len(quiet) < len(flags) else "shapes"
    return f"{prior} {verb} {names}."


def prior_notice(flags: Sequence[PriorFlag]) -> list[str]:
    """Return the sentences that a fit prints about its priors."""
    lines = [f"{problem} {remedy}" for problem, remedy in leading_lines(flags)]
    if line := quiet_line(flags):
        lines.append(line)
    return lines


def _is_leading(fitted: Posterior, parameter: Parameter) -> bool:
    """Say whether a parameter is of main interest: a coefficient, a probability, or any in a plain model."""
    return parameter.support in ("real", "probability") or not (
        fitted.model.has_coefficients or fitted.model.levels
    )


def _remedy(fitted: Posterior, name: str, key: str) -> str:
    """Return advice for a scalar that the prior under `key` decides."""
    model, design = fitted.model, fitted.data.design
    parameter = model.parameter(parameter_of(name))
    label = name.partition("[")[2].removesuffix("]")
    bears_on = [p for p in model.parameters if key in prior_keys(model, p.name)]
    general = fitted.nearest_family.name if fitted.nearest_family and not fitted.family else None
    otherwise = f", or use the formula model '{general}'." if general else "."
    is_coefficient = role_of(parameter) == "coefficient"
    column = design.X[:, design.coefs.index(label)] if is_coefficient and general else np.zeros(1)

    if is_coefficient and parameter in bears_on:
        if level := extreme_level(fitted, label, predictor_of(parameter).name == "zero"):
            return (
                f"{level}, so the data bound this effect on one side at most. "
                f"Merge levels, or set {key} to what is plausible."
            )
        if abs(column.mean()) > _FAR_FROM_ZERO * column.std() > 0 and ":" not in label and "[" not in label:
            return (
                f"The intercept's prior holds where {label} is 0, far from the data. "
                f"Write center({label}){otherwise}"
            )
    if any(p.support == "covariance" for p in bears_on):
        scaled = f", write scale({label})" if column.std() > _LARGE_SD and ":" not in label else ""
        return f"Set {key} near the variances that you expect between groups{scaled}{otherwise}"
    if bears_on and parameter not in bears_on:
        through = " and ".join(p.name for p in bears_on)
        return f"It acts through {through}. Set {key} to suit the values that you expect{otherwise}"
    if (part := predictor_of(parameter)).prefix:
        cure = f"Simplify it, or set {key} to what is plausible."
        return f"The data may say little about the {part.name} part. {cure}"
    return f"Set {key} to what is plausible and refit{otherwise}"

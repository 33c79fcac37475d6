"""Refuse, by name, what other packages' formulas and calls can say and ours cannot."""

import re
from collections.abc import Iterable
from typing import NoReturn

from countlab.errors import InputError
from countlab.formula.syntax import Node

_SMOOTHS = "s|te|ti|t2|rcs|lo|pspline"
_SERIAL = "hetar1|ou|toep|homtoep|ar|ma|arma|cosy|unstr|corAR1|rw1|rw2"
_SPATIAL = "mat|gau|gp|car|sar|Matern|fcor"
_STRUCTURES = "us|diag|homdiag|cs|homcs|rr|propto|equalto|gr|mm|mmc"
_WEIGHTS = "For rows that stand for several, give weights='times', or write 'y | weights(times) ~'."
_DISPERSION = "Give the formula of the dispersion as dispersion='~ x'."
_AR1 = "For correlation in time, add ar1(year + 0 | site) to the formula."
_TRUNCATED = "For counts that cannot be 0, use the model 'truncated_poisson' or 'truncated_negbinomial'."
_ZERO = "Give the zero part as zero='~ x', with a model such as 'zero_inflated_poisson' or 'hurdle_poisson'."
_EXPOSURE = "Put it in the formula, as in 'y ~ x + offset(log(effort))'."
_ADDITIONS = {"weights": _WEIGHTS, "trunc": _TRUNCATED, "rate": _EXPOSURE}
_ARGUMENTS = {
    **dict.fromkeys(("freq_weights", "var_weights"), _WEIGHTS),
    **dict.fromkeys(("dispformula", "disp", "shape"), _DISPERSION),
    **dict.fromkeys(("ziformula", "zi", "hu", "exog_infl"), _ZERO),
    **dict.fromkeys(("offset", "exposure"), _EXPOSURE),
    **dict.fromkeys(("family", "dist"), "The model names it, as in fit('negbinomial', data, formula)."),
    "autocor": _AR1,
    **dict.fromkeys(
        ("corstr", "cov_struct"), "Give the working correlation of 'gee' as correlation='exchangeable'."
    ),
    **dict.fromkeys(
        ("id", "groups", "vcov", "cov_type"), "For a sandwich, write se='CR2' and cluster='site'."
    ),
    "random": "Put group terms in the formula, as in 'y ~ x + (1 | site)'.",
}


def refuse_arguments(names: Iterable[str]) -> None:
    """Refuse any of these keywords that glmmTMB, brms, pscl or statsmodels would take."""
    for name in names:
        if name in _ARGUMENTS:
            raise InputError(f"There is no argument '{name}'. {_ARGUMENTS[name]}")


def refuse_other_parts(text: str) -> None:
    """Refuse brms's further formulas, as in `bf(y ~ x, shape ~ z)`, and glmmTMB's."""
    for name in re.findall(r",\s*(\w+)\s*=?\s*~", text):
        if name in _ARGUMENTS:
            raise InputError(f"The formula cannot have a part for '{name}'. {_ARGUMENTS[name]}")


def refuse_addition(node: Node) -> NoReturn:
    """Refuse brms's `y | trunc(lb=1) ~ x` and its like."""
    advice = _ADDITIONS.get(node.value, "Only trials() and weights() can stand there, once each.")
    raise InputError(f"'{node.label}' before the '~' is not supported. {advice}")


def refuse_call(call: Node) -> None:
    """Refuse a smooth, or a covariance structure other than that of a plain group term."""
    name = call.value
    first = call.args[0] if call.args else Node("name", "x")
    barred = first.is_operator("|", "||")
    if re.fullmatch(_SMOOTHS, name):
        random = any(arg.label == "bs='re'" for arg in call.args)
        instead = f"(1 | {first.label})" if random else f"ns({first.label}, 3)"
        raise InputError(
            f"'{call.label}' is a smooth, and penalised smooths are not supported. Write {instead} instead."
        )
    serial = re.fullmatch(_SERIAL, name)
    # glmmTMB's exp() is a spatial structure, and has a bar.
    spatial = re.fullmatch(_SPATIAL, name) or (barred and name == "exp")
    if serial or spatial:
        kind = "a kind of serial correlation" if serial else "a spatial or Gaussian process term"
        named = [name for arg in call.args if arg.is_operator("=") for name in arg.args[1].names]
        by = ":".join(dict.fromkeys(reversed(call.names or named))) or "site:year"
        advice = _AR1 if serial else f"For independent effects, write (1 | {by})."
        raise InputError(f"'{call.label}' is {kind} that is not supported. {advice}")
    if re.fullmatch(_STRUCTURES, name):
        terms, by = (arg.label for arg in first.args) if barred else ("1", first.label)
        raise InputError(
            f"'{call.label}' is a covariance structure that is not supported. Write ({terms} | {by}) for "
            f"correlated effects, or ({terms} || {by}) for independent ones."
        )
    if name in ("weights", "trunc"):
        raise InputError(f"'{call.label}' is not supported. {_ADDITIONS[name]}")

"""From a study's `methods` block to checked methods, each with folders named after what shapes its fits."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from countlab.data import Design
from countlab.errors import CountlabWarning, InputError, suggest
from countlab.estimators.options import POSTERIOR, analysis_of
from countlab.fits.limits import check_stored
from countlab.formula.recipe import Recipe
from countlab.measures.quantities import find_label
from countlab.models.checks import check_starts, resolve_priors
from countlab.models.interface import Model
from countlab.models.sampling import Mcmc
from countlab.models.structure import takes_terms
from countlab.study.definition import cautions
from countlab.study.definition.costs import count_scalars, estimate_cost, fit_cost
from countlab.study.identity import digest, plain, safe_name
from countlab.study.keys.settings import MethodSettings, Study
from countlab.study.manifest import ESTIMANDS_MARK, FORMULA_KEYS, STANDARD_INTERVALS, Method, Scenario
from countlab.study.plugins.code import fingerprint, load_model
from countlab.study.plugins.functions import check_function
from countlab.study.replicates.matching import BoundModel, check_renames, match_model
from countlab.study.replicates.reuse import derivable
from countlab.study.sources.analysis import method_coder, method_formulas
from countlab.study.sources.source import Source

EXTRA_MARK = "+"
"""In the name of a folder of data, this comes before a hash of the columns that only methods read."""
_SAMPLER_KEYS = ("sampler", "priors", "mcmc", "init", "save_warmup")
_MODEL_KEYS = ("model", *FORMULA_KEYS, "estimator", "test", "df", "resamples", *_SAMPLER_KEYS)
_FUNCTION_KEYS = ("options", "time_limit")


def fitted_model(study: Study, name: str, settings: MethodSettings, folder: Path) -> Model | None:
    """The model that a method fits, or None for a function."""
    given = settings.model_fields_set
    for key in given.intersection(_MODEL_KEYS if settings.function else _FUNCTION_KEYS):
        remedy = "Give a function its settings in `options`." if settings.function else "It goes with one."
        has = "names a function" if settings.function else "names no function"
        raise InputError(f"methods.{name}.{key} does not apply, because the method {has}. {remedy}")
    for key in sorted(given.intersection(_SAMPLER_KEYS)) if settings.estimator != POSTERIOR else ():
        raise InputError(
            f"methods.{name}.{key} does not apply, because the estimator '{settings.estimator}' does not "
            "sample."
        )
    if settings.estimator != POSTERIOR and study.kind == "calibration":
        raise InputError(
            f"methods.{name}: a calibration study ranks draws, and the estimator '{settings.estimator}' "
            "gives none."
        )
    try:
        if settings.function:
            check_function(settings.function, folder)
            return None
        model = analysis_of(settings).model_for(load_model(settings.model or study.model, folder))
        if settings.estimator == POSTERIOR:
            model.sampler_name(settings.sampler)
    except InputError as error:
        raise InputError(f"methods.{name}: {error}") from None
    return model


def resolve_method(
    name: str, settings: MethodSettings, study: Study, scenario: Scenario, source: Source, folder: Path
) -> Method:
    if not name.strip():
        raise InputError("methods: every method needs a name.")
    where, true_model, design = f"methods.{name}", source.model, source.layout
    model = fitted_model(study, name, settings, folder)
    fields: dict[str, Any] = plain(settings.model_dump()) | {"mcmc": {}}
    samples = settings.estimator == POSTERIOR
    mcmc, coder, spec = None, None, settings.model or study.model
    if model:
        try:
            fields |= method_formulas(source, model, fields)
            coder = method_coder(source, model, fields) if fields["formula"] is not None else None
            if recipe := coder.recipe if coder else source.plan.recipe:
                analysis_of(settings).check(recipe)
        except InputError as error:
            keys = [key for key in FORMULA_KEYS if getattr(settings, key) is not None]
            raise InputError(f"{where}.{' or '.join(keys or ['formula'])}: {error}") from None
        design = coder.layout if coder else design
        model = true_model if spec == study.model and not coder else model.bind(design)
        check_terms(scenario.terms, recipe, design, f"the formula of {where}", analysis_of(settings).df)
        fields |= {"model": spec} | asdict(analysis_of(settings))
    mapping, true = settings.parameters, BoundModel(true_model, source.layout, scenario.estimands)
    check_renames(mapping, true, BoundModel(model, design) if model else None, f"{where}.parameters")
    if model and samples:
        sampler = _check_sampler(model, design, settings, where)
        mcmc = _mcmc(model, sampler, study, settings, design, where)
        priors = _priors(model, study, settings, design, where)
        check_starts(model, settings.init, mcmc.chains, design, f"{where}.init")
        fields |= {"sampler": sampler, "priors": priors, "mcmc": asdict(mcmc)}
    if model and coder and takes_terms(true_model) and scenario.truth is not None:
        matching = match_model(true, BoundModel(model, design), mapping)
        recoded = coder.code(source.layout.columns)
        cautions.warn(cautions.of_recoding(where, matching, source.layout, recoded))

    intervals = _stored_intervals(scenario, model or true_model) if samples else scenario.levels
    code = fingerprint(settings.function or fields["model"], folder)
    later = (
        derivable(scenario, true_model, model, mapping, source.layout)
        if samples and not scenario.terms
        else {}
    )
    needing_fits = {key: text for key, text in scenario.estimands.items() if key not in later}
    # The columns that some methods add to a table mean nothing to one that fits the scenario's design.
    data = scenario.data.partition(EXTRA_MARK)[0] if model and not coder else scenario.data
    stem = f"{safe_name(name)}-{digest(data, name, fields, code, needing_fits, intervals, scenario.terms)}"
    stem += f"{ESTIMANDS_MARK}{digest(later)}" if later else ""
    return Method(
        name=name,
        **fields,
        stored_levels=intervals,
        without_mean=[each.name for each in model.parameters if not getattr(each, "has_mean", True)]
        if model
        else [],
        summaries=f"summaries/{stem}",
        traces=None if scenario.traces == "none" or not samples else f"traces/{stem}-{scenario.traces}",
        cost=fit_cost(model or true_model, design, mcmc, not code, study.batch_size)
        if samples
        else estimate_cost(
            model or true_model, design, analysis_of(settings), len(scenario.terms), study.batch_size
        ),
    )


def check_terms(
    names: list[str], recipe: Recipe | None, design: Design, where: str, df: str | float = "none"
) -> None:
    """Refuse a test of what is no fixed term, and a rule that leaves no degrees of freedom."""
    if not names and df == "none":
        return
    from countlab.estimators.terms import degrees_of_freedom, fixed_terms  # SciPy is slow to import

    terms = fixed_terms(recipe, design) if recipe and design.columns else {}
    for name in names:
        if find_label(name, list(terms)) is None:
            raise InputError(f"tests: '{name}' is not a fixed term of {where}. {suggest(name, terms)}")
    try:
        degrees_of_freedom(df, design, terms)
    except InputError as error:
        raise InputError(f"In {where}, {error}") from None


def _stored_intervals(scenario: Scenario, model: Model) -> list[float]:
    """A level is stored only where it could not be had later, so that changing it refits nothing."""
    if scenario.traces == "none":
        return sorted({*STANDARD_INTERVALS, *scenario.levels})
    # Parameters without stored draws have their ends interpolated, which reaches no further than the widest.
    partial = scenario.traces == "population" and any(p.level != "population" for p in model.parameters)
    wider = [each for each in scenario.levels if partial and each > max(STANDARD_INTERVALS)]
    return sorted({*STANDARD_INTERVALS, *wider})


def _check_sampler(model: Model, design: Design, settings: MethodSettings, where: str) -> str:
    for grouping in (tier for tier in model.levels if getattr(design, tier) is None):
        raise InputError(f"{where}.model: '{model.name}' needs {grouping}s, and the study's data has none.")
    sampler = model.sampler_name(settings.sampler)
    if not model.samplers[sampler].exact:
        message = f"{where}: sampler '{sampler}' of model '{model.name}' targets the wrong posterior."
        warnings.warn(message, CountlabWarning, stacklevel=1)
    return sampler


def _mcmc(
    model: Model, sampler: str, study: Study, settings: MethodSettings, design: Design, where: str
) -> Mcmc:
    mcmc = Mcmc(**study.mcmc.model_dump() | settings.mcmc.model_dump(exclude_unset=True))
    warmup = model.samplers[sampler].warmup if mcmc.warmup is None else mcmc.warmup
    kept = mcmc.chains * (mcmc.draws + warmup * settings.save_warmup) * count_scalars(model, design)
    check_stored(kept, f"The draws of one fit of {where}", "Lower mcmc.draws, and raise mcmc.thin.")
    return replace(mcmc, warmup=warmup)


def _priors(model: Model, study: Study, settings: MethodSettings, design: Design, where: str) -> Any:
    given = study.priors_of(model)
    for prior in model.priors:  # the study may set a label that this method's formula lacks
        if prior.kind == "each" and isinstance(given.get(prior.key), dict):
            given[prior.key] = {
                label: each for label, each in given[prior.key].items() if label in prior.labels
            }
    given |= settings.priors
    return plain(resolve_priors(model, given, len(design.coefs), f"{where}.priors"))

"""The planner turns a study's `design` block into each data set's cells, rows, columns and coding."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import MAX_COEFFICIENTS, Categories, Design, Floats, take_rows
from countlab.errors import InputError, suggest
from countlab.fits.limits import check_rows
from countlab.formula.columns import Column, Columns, ModelFrame
from countlab.formula.expressions import PI
from countlab.formula.group_terms import MAX_EFFECTS
from countlab.formula.planning import needs_no_formula
from countlab.formula.recipe import Recipe, plan_recipe
from countlab.formula.syntax import quote
from countlab.io.labels import fold
from countlab.models.checks import count_coefficients
from countlab.models.interface import Model
from countlab.models.registry import is_users
from countlab.models.structure import takes_terms
from countlab.study.identity import digest, digest_arrays
from countlab.study.keys.checking import check_keys
from countlab.study.keys.covariates import ROWS, Covariate
from countlab.study.keys.design import DesignSettings, TableSettings
from countlab.study.sources.coding import OFFSET, Outcomes, columns_of, learn_coder, with_offset
from countlab.study.sources.columns import Balance, ColumnPlan, as_column, repeated
from countlab.study.sources.copula import check_copula
from countlab.study.sources.expressions import DesignExpression
from countlab.study.sources.table import table_cells, table_design, table_names

_DEFAULT_COEFFICIENTS = 2
_COLUMN_NAMES = ("Intercept", "y", "group", "subgroup", "offset")

_TIER_KEYS = ("groups", "subgroups", "observations", "coefficients", "covariates", "correlation", "offset")


class Formulas(NamedTuple):
    """These are a study's formulas. `also` has those of its methods, whose columns a table must give too."""

    formula: str | None = None
    zero: str | None = None
    also: Sequence[str] = ()
    centres: dict[str, Any] | None = None
    dispersion: str | None = None

    @property
    def further(self) -> dict[str, Any]:
        return {"zero": self.zero, "dispersion": self.dispersion}

    @property
    def texts(self) -> list[str]:
        return [
            text for text in (self.formula, self.zero, self.dispersion, *self.also) if isinstance(text, str)
        ]


NO_FORMULAS = Formulas()


@dataclass(frozen=True, eq=False)
class DesignPlan:
    """This is a checked design. `layout` has the sizes and labels that every draw shares."""

    layout: Design
    draw: Callable[[Generator], Design]
    identity: Any = None
    """This tells it from another design with the same labels and sizes."""
    balances: Sequence[Balance] = ()
    recipe: Recipe | None = None
    outcomes: Outcomes = field(default_factory=dict)
    centres: Mapping[str, Any] = field(default_factory=dict)
    """These are the study's constants for calls such as `scale`, which its methods' formulas share."""
    adds_offset: bool = False
    """If true, every formula gets the column of `design.offset`."""
    extra: str = ""
    """This is a hash of the columns that only methods read."""
    columns: ColumnPlan | None = None
    keep: DesignExpression | None = None
    redraw: DesignExpression | None = None
    copula: Callable[[Design, Generator], Floats] | None = None
    """This gives the normal score of each row of a design that `draw` gave."""

    def whole(self, rng: Generator) -> Columns:
        """Draw the columns that a formula can read, leaving no level without rows."""
        return self.columns.draw(rng, whole=True) if self.columns else columns_of(self.draw(rng))


class PlannedColumns(NamedTuple):
    """These are a formula model's columns and recipe, before the coding is learned."""

    plan: ColumnPlan
    recipe: Recipe
    shaping: list[str]
    """These are the names of the fixed columns that bear on the counts."""
    arms: list[Balance]
    """These say at which sizes a resized table keeps the shares of its arms."""


def plan_design(
    model: Model,
    design: Any,
    truth: Any = None,
    folder: Path = Path(),
    formulas: Formulas = NO_FORMULAS,
    seed: int = 0,
) -> DesignPlan:
    """Check a design. A `truth` may imply the coefficients of a model with fixed levels."""
    settings = check_keys(DesignSettings, design, "design")
    by_columns = has_named_columns(model, settings)
    if settings.data is None:
        table_keys = set(TableSettings.model_fields) - ({"formula"} if by_columns else set())
        _refuse(settings, table_keys, "there is no design.data")
    if by_columns:
        return _by_formula(model, design, formulas, folder, seed)
    for key in ("formula", "zero", "dispersion"):
        if getattr(formulas, key) is not None:
            raise InputError(
                f"{key} does not apply here: only a formula model such as 'poisson', or a study with `data`, "
                "takes it."
            )
    _refuse(settings, {"factors"}, f"'{model.name}' is not a formula model. Use groups and observations")
    for key in ("observations", "keep"):
        if isinstance(getattr(settings, key), str):
            raise InputError(
                f"design.{key} cannot be an expression, because '{model.name}' is not a formula model."
            )
    if settings.data is None:
        return _by_tiers(model, settings, truth if isinstance(truth, Mapping) else {}, seed)
    allowed = {*TableSettings.model_fields, "groups", "redraw"}
    _refuse(settings, set(DesignSettings.model_fields) - allowed, "design.data gives the design")
    layout, arms = table_design(model, settings, folder)
    plan = DesignPlan(layout, lambda rng: layout, digest_arrays(layout.X, layout.offset), [arms])
    return _with_redraw(plan, settings)


def has_named_columns(model: Model, settings: DesignSettings | None) -> bool:
    """Return whether a design is planned as a formula model's is. A user's model may have either kind."""
    if not (settings and is_users(model)):
        return takes_terms(model)
    given = set(settings.model_dump(exclude_defaults=True)) - {"redraw", "copula"}
    if needs_no_formula(model) and not re.search(r"~\s*1\s*$", settings.formula or ""):
        is_plain = given <= {"observations", "groups", "subgroups", "coefficients"}
    else:
        is_plain = given <= {*TableSettings.model_fields, *_TIER_KEYS}
    varies = isinstance(settings.observations, str)
    return bool(model.groups) or model.columns is not None or varies or not is_plain


def digest_columns(columns: Columns, names: Sequence[str]) -> str:
    """Return a hash of the names, levels and values of some columns."""
    chosen = [(name, columns[name]) for name in names]
    arrays = [each.codes.astype(np.int64) if isinstance(each, Categories) else each for _, each in chosen]
    return digest([[name, getattr(each, "levels", None)] for name, each in chosen], digest_arrays(*arrays))


def _refuse(settings: DesignSettings, keys: set[str], because: str) -> None:
    """Refuse a design that sets any of some keys."""
    if given := keys & set(settings.model_dump(exclude_defaults=True)):
        raise InputError(f"design.{min(given)} does not apply, because {because}.")


def plan_columns(
    model: Model, design: Any, formulas: Formulas, folder: Path, seed: int, resized: bool = True
) -> PlannedColumns:
    """Check the design of a formula model, and plan its columns."""
    settings = check_keys(DesignSettings, design, "design")
    for key in ("groups", "subgroups"):
        if getattr(settings, key) is not None:
            raise InputError(
                f"design.{key} does not apply to the {'formula ' * takes_terms(model)}model '{model.name}'. "
                "Use design.factors, as in `factors: {site: 12, plot: 3}`"
                + (" with the term (1 | site/plot)." if takes_terms(model) else ".")
            )
    _refuse(settings, {"coefficients"}, "the formula gives the coefficients")
    factors = settings.factors or {}
    taken = {*factors, OFFSET} if settings.offset else set(factors)
    for name in settings.covariates or ():
        if name in taken:
            raise InputError(
                f"design.covariates.{name} needs another name: the design already makes '{name}'."
            )
    recipe = _recipe(model, settings, formulas)
    _check_effects(recipe, factors)
    if settings.data is None:
        cells = _crossed(factors, settings.observations)
        shaping = list(factors)
        arms: list[Balance] = []
    else:
        if needs_no_formula(model) and model.columns is None:
            recipe = recipe.given_columns(table_names(settings, folder))
        cells, shaping, arms = table_cells(settings, recipe, formulas.also, folder, resized)
    check_own_columns(model, [*cells, *settings.drawn])
    _check_columns(recipe, [*cells, *settings.drawn])
    if not cells and (settings.observations is None or isinstance(settings.observations, str)):
        raise InputError(
            "design.observations is missing, or is no number: without design.factors, it says how many "
            "rows there are."
        )
    plan = ColumnPlan(cells, settings, "combination of the factors or row of the table", seed)
    if is_users(model):
        recipe = recipe.for_own_model(room=plan.room())
        if plan.room() and (by_row := [each.name for each in model.parameters if "obs" in each.dims]):
            raise InputError(f"'{by_row[0]}' has a value for each row, so data sets cannot differ in size.")
    return PlannedColumns(plan, recipe, shaping, arms)


def _by_formula(model: Model, design: Any, formulas: Formulas, folder: Path, seed: int) -> DesignPlan:
    """Plan the design of a formula model."""
    plan, recipe, shaping, arms = plan_columns(model, design, formulas, folder, seed)
    settings = plan.settings
    centres = formulas.centres or {}
    outcomes = plan.outcomes
    made = [*plan.cells, *plan.drawn, recipe.response]
    keep = None if settings.keep is None else DesignExpression(settings.keep, "design.keep", made)
    try:
        coder = learn_coder(
            recipe.with_centres(centres), model, partial(plan.draw, whole=True), plan.rows, outcomes
        )
    except InputError as error:
        raise InputError(f"formula does not suit the design: {error}") from None
    texts = [recipe.formula, recipe.zero or ""]
    if recipe.dispersion:
        texts.append(recipe.dispersion)
    identity: list[Any] = [
        ["".join(text.split()) for text in texts],
        digest_columns(plan.fixed, shaping),
        [[name, each.model_dump(exclude_defaults=True)] for name, each in settings.drawn.items()],
        settings.correlation,
    ]
    if coder.recipe.centres:
        identity.append(coder.recipe.centres)
    if plan.sizes:
        identity.append(plan.sizes.text)
    if settings.keep:
        identity.append(settings.keep)
    if copula := settings.copula:
        gets_all = needs_no_formula(model) and model.columns is None
        check_copula(plan, copula, [] if gets_all else coder.recipe.needs().names)
        identity.append({"copula": copula})
    others = [name for name in plan.fixed if name not in (*shaping, *settings.drawn)]
    same_columns = () if plan.sizes else plan.fixed
    planned = DesignPlan(
        coder.layout,
        lambda rng: coder.code(plan.draw(rng), same_columns) if outcomes or plan.sizes else coder.layout,
        identity,
        arms + plan.balances({name: [f"design.factors.{name}"] for name in settings.factors or ()}),
        coder.recipe,
        outcomes,
        centres=centres,
        adds_offset=bool(settings.offset),
        extra=digest_columns(plan.fixed, others) if others else "",
        columns=plan,
        keep=keep,
        copula=(lambda drawn, rng: ModelFrame(drawn.columns).numbers(copula)) if copula else None,
    )
    return _with_redraw(planned, settings)


def _with_redraw(plan: DesignPlan, settings: DesignSettings) -> DesignPlan:
    if settings.redraw is None:
        return plan
    known = [*columns_of(plan.layout), plan.layout.response]
    rule = DesignExpression(settings.redraw, "design.redraw", known, of_data_set=True)
    return replace(plan, redraw=rule, identity=[plan.identity, {"redraw": rule.tree.label}])


def _recipe(model: Model, settings: DesignSettings, formulas: Formulas) -> Recipe:
    if formulas.formula is not None and settings.formula is not None:
        raise InputError("formula and design.formula are both given. Keep formula.")
    formula = settings.formula if formulas.formula is None else formulas.formula
    if formula is None and takes_terms(model):
        raise InputError(f"formula is missing: model '{model.name}' needs one, such as y ~ x + (1 | site).")
    if settings.offset and model.for_columns and OFFSET not in (model.columns or ()):
        raise InputError(
            f"design.offset would do nothing, since model '{model.name}' reads only its arguments. Make the "
            "exposure a column in design.covariates, and use it in the function."
        )
    grouping = {"group": settings.group, "subgroup": settings.subgroup, "weights": settings.weights}
    if formula is None and not needs_no_formula(model):
        covariates = list(settings.covariates or ()) if model.has_coefficients else []
        formula = f"y ~ {' + '.join(map(quote, covariates)) or 1}"
    for tier in set(model.levels) & set(settings.factors or ()):
        grouping[tier] = grouping[tier] or tier
    try:
        recipe = plan_recipe(formula, model=model, **formulas.further, **grouping)
    except InputError as error:
        keys = ["formula", *(key for key, text in formulas.further.items() if text is not None)]
        raise InputError(f"{' or '.join(keys)}: {error}") from None
    if not recipe.left.can_be_drawn:
        raise InputError(
            "formula must start with a name for the simulated counts, and any trials must have a column of "
            "their own, as in 's | trials(n) ~' or 'cbind(s, n - s) ~'."
        )
    if recipe.left.weights and settings.data is None:
        raise InputError(
            "formula has weights, which describe a table. Use design.observations for more rows."
        )
    return replace(recipe, formula=with_offset(recipe.formula)) if settings.offset else recipe


def check_own_columns(model: Model, made: Sequence[str]) -> None:
    """Refuse a user's model that reads a column which is not among these, or overlooks one that is."""
    if message := model.unread_defaults(made):
        raise InputError(message)
    for name in (*(model.columns or ()), *model.groups):
        if name not in made:
            what = "has the dimension" if name not in (model.columns or ()) else "reads"
            hint = " To make an argument a key under `priors`, give it a default." * bool(model.for_columns)
            raise InputError(
                f"Model '{model.name}' {what} '{name}', which no column supplies. Add it to design.factors "
                f"or design.covariates.{hint}{f' {suggest(name, made)}' if made else ''}"
            )


def _check_columns(recipe: Recipe, made: list[str]) -> None:
    """Refuse a formula that reads a column which the design does not make, or whose counts it makes."""
    if recipe.response in made:
        raise InputError(
            f"design makes a column '{recipe.response}', which is the formula's name for the counts."
        )
    for prefix, part in recipe.parts.items():
        grouping = (name for bar in part.bars for name in bar.by)
        for name in (
            *(name for factor in part.factors for name in factor.names),
            *grouping,
            *part.left.trial_columns,
        ):
            if fold(name) not in map(fold, made) and name != PI:
                raise InputError(
                    f"{prefix.rstrip('_') or 'formula'} uses '{name}', which the design does not make. Add "
                    f"it to design.factors or design.covariates.{f' {suggest(name, made)}' if made else ''}"
                )


def _check_effects(recipe: Recipe, factors: Mapping[str, Any]) -> None:
    """Refuse a design with too many group effects, before any row is made."""
    sizes = {fold(name): each if isinstance(each, int) else len(each) for name, each in factors.items()}
    bars = [bar for part in recipe.parts.values() for bar in part.bars]
    effects = sum(len(bar.terms) * prod(sizes.get(fold(name), 1) for name in bar.by) for bar in bars)
    if effects > MAX_EFFECTS:
        raise InputError(
            f"design.factors gives the group terms {effects:,} effects, and the limit is {MAX_EFFECTS:,}."
        )


def _crossed(factors: Mapping[str, Any], observations: Any) -> dict[str, Column]:
    """Return a cell for each combination of the factors, with the last factor changing fastest."""
    sizes = [each if isinstance(each, int) else len(each) for each in factors.values()]
    count = prod(sizes)
    check_rows(count, "design.factors")
    if factors and isinstance(observations, int):
        check_rows(count * observations, "design.observations, in all of design.factors,")
    cells: dict[str, Column] = {}
    for k, (name, levels) in enumerate(factors.items()):
        cells |= take_rows({name: as_column(levels)}, np.arange(count) // prod(sizes[k + 1 :]) % sizes[k])
    return cells


def _by_tiers(model: Model, settings: DesignSettings, truth: Mapping[str, Any], seed: int) -> DesignPlan:
    """Plan the design of a model with fixed tiers. All covariates but a copula's have coefficients."""
    if of_copula := _copula_columns(settings):
        own = {name: each for name, each in (settings.covariates or {}).items() if name not in of_copula}
        settings = settings.model_copy(update={"covariates": own or None})
    for tier in {"group", "subgroup"} - set(model.levels):
        _refuse(settings, {f"{tier}s"}, f"model '{model.name}' has no {tier}s")
    if not model.has_coefficients:
        keys = {"coefficients", "covariates", "correlation", "offset"}
        _refuse(settings, keys, f"model '{model.name}' has no coefficients")
    covariates = _covariates(model, settings, truth)
    settings = settings.model_copy(update={"covariates": covariates | of_copula})
    for name, each in settings.drawn.items():
        if each.unit not in (ROWS, *((tier,) for tier in model.levels)):
            raise InputError(
                f"{settings.key_of(name)}.per cannot be {each.per}: model '{model.name}' has none. "
                f"{suggest(each.per, [*ROWS, *model.levels])}"
            )
    coefs = ("Intercept", *(label for name, each in covariates.items() for label in each.labels(name)))
    _check_coefficients(len(coefs))
    if settings.coefficients not in (None, len(coefs)):
        raise InputError(f"design.coefficients must be {len(coefs)}, to match: {', '.join(coefs)}.")
    cells = _nested(model, settings)
    parent = model.levels[-1] if model.levels else "data set"
    if settings.observations is None:
        raise InputError(f"design.observations is missing: say how many each {parent} has.")
    plan = ColumnPlan(cells, settings, parent, seed)
    tiers: dict[str, Any] = {}
    for tier in cells:
        codes, _ = plan.fixed[tier]
        tiers[tier] = codes
        tiers[f"{tier}s"] = tuple(cells[tier].levels)
    layout = Design(np.broadcast_to(1.0, (plan.rows, len(coefs))), np.zeros(plan.rows), coefs, **tiers)

    def draw(rng: Generator) -> Design:
        columns = plan.draw(rng)
        X = np.column_stack([np.ones(plan.rows), *(_indicators(columns[name]) for name in covariates)])
        return replace(layout, X=X, offset=np.asarray(columns.get(OFFSET, layout.offset)))

    drawn = (*covariates.values(), settings.offset)
    identity: list[Any] = [
        [each and each.model_dump(exclude_defaults=True) for each in drawn],
        settings.correlation,
    ]
    sizes = {"group": ["design.groups"], "subgroup": ["design.groups", "design.subgroups"]}
    planned = DesignPlan(layout, draw, identity, plan.balances(sizes), outcomes=dict.fromkeys(coefs[1:], ()))
    if copula := settings.copula:
        check_copula(plan, copula, [*covariates, OFFSET])
        identity += [
            copula,
            {name: each.model_dump(exclude_defaults=True) for name, each in of_copula.items()},
        ]
        # These designs keep no columns. The scores are independent of the rest, so another draw gives them.
        planned = replace(planned, copula=lambda drawn, rng: np.asarray(plan.draw(rng)[copula]))
    return _with_redraw(planned, settings)


def _copula_columns(settings: DesignSettings) -> dict[str, Covariate]:
    """Return the covariate that `design.copula` names, and all those that it reads."""
    covariates, known = settings.covariates or {}, [*settings.drawn, "group", "subgroup"]
    names = [name for name in covariates if name == settings.copula]
    for name in names:  # The list grows as it is read.
        for key, text in covariates[name].expressions.items():
            reads = DesignExpression(text, f"{settings.key_of(name)}.{key}", known).reads
            names += [each for each in reads if each in covariates and each not in names]
    return {name: each for name, each in covariates.items() if name in names}


def _nested(model: Model, settings: DesignSettings) -> dict[str, Categories]:
    """Return a cell for each unit of the lowest tier."""
    if not model.levels:
        return {}
    per_group = settings.subgroups if "subgroup" in model.levels else settings.observations
    count = settings.groups or (len(per_group) if isinstance(per_group, list) else None)
    if count is None:
        raise InputError(f"design.groups is missing: model '{model.name}' needs it.")
    _check_tiers(count, settings)
    groups = [str(k + 1) for k in range(count)]
    if "subgroup" not in model.levels:
        return {"group": Categories(np.arange(count), groups)}
    if settings.subgroups is None:
        raise InputError("design.subgroups is missing: say how many each group has.")
    parent = repeated(count, settings.subgroups, "subgroups", "group")
    within = np.arange(len(parent)) - np.searchsorted(parent, parent)
    subgroups = [f"{groups[of]}/{k + 1}" for of, k in zip(parent, within, strict=True)]
    return {"group": Categories(parent, groups), "subgroup": Categories(np.arange(len(parent)), subgroups)}


def _check_tiers(groups: int, settings: DesignSettings) -> None:
    """Refuse a design with too many groups, subgroups or rows, before any is made."""

    def total(parents: int, sizes: Any) -> int:
        return sum(sizes) if isinstance(sizes, list) else parents * (sizes or 1)

    subgroups = total(groups, settings.subgroups)
    for tier, count in (("groups", groups), ("subgroups", subgroups)):
        if count > MAX_EFFECTS:
            raise InputError(f"design.{tier} gives {count:,} {tier}, and the limit is {MAX_EFFECTS:,}.")
    check_rows(total(subgroups, settings.observations), "design.observations, in all of design.groups,")


def _covariates(model: Model, settings: DesignSettings, truth: Mapping[str, Any]) -> dict[str, Covariate]:
    """Return the covariates that the design names, or else as many standard normals as are needed."""
    for name in settings.covariates or ():
        if name in _COLUMN_NAMES:
            raise InputError(f"design.covariates.{name} needs another name: simulated data uses that one.")
    if settings.covariates is not None or not model.has_coefficients:
        return settings.covariates or {}
    count = (
        settings.coefficients or count_coefficients(model, truth) or (1 if truth else _DEFAULT_COEFFICIENTS)
    )
    _check_coefficients(count)
    return {f"x{k}": Covariate() for k in range(1, count)}


def _indicators(column: Column) -> Any:
    """Return a covariate's columns of the design matrix, which are indicators if it is categorical."""
    if isinstance(column, Categories):
        return column.codes[:, None] == np.arange(1, len(column.levels))
    return column


def _check_coefficients(count: int) -> None:
    if count > MAX_COEFFICIENTS:
        raise InputError(f"design has {count:,} coefficients, and the limit is {MAX_COEFFICIENTS}.")

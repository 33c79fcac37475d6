"""What cannot be fitted gets one message, which names the term and a call that would work."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import countlab
from countlab import InputError
from countlab.formula import group_terms
from countlab.formula.refusals import refuse_arguments
from countlab.models.registry import get_model
from tests.designs import design_from_columns
from tests.formula.test_recipe import FRAME, read

ZIP = {"model": "zero_inflated_poisson"}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("n ~ s(x, k=5)", {}, r"'s\(x, k=5\)' is a smooth.*ns\(x, 3\)"),
        ("n ~ te(x, year, k=c(3, 4))", {}, "is a smooth"),
        ("n ~ s(site, bs='re')", {}, r"Write \(1 \| site\)"),
        ("n ~ ar(time=year, gr=site)", {}, r"serial correlation.*ar1\(year \+ 0 \| site\)"),
        ("n ~ ar()", {}, "serial correlation"),
        ("n ~ ar1(x + 0 | site)", {}, "whole steps, but 'x'"),
        ("n ~ exp(pos + 0 | site)", {}, "spatial"),
        ("n ~ mat(pos + 0 | site)", {}, "spatial"),
        ("n ~ gp(x)", {}, "Gaussian process"),
        ("n ~ diag(x | site)", {}, r"\(x \|\| site\) for independent"),
        ("n ~ (1 | gr(site, by=habitat))", {}, "covariance structure"),
        ("n ~ (1 | p | site)", {}, r"two bars.*Write \(1 \| site\)"),
        ("n ~ mgcv::s(x)", {}, "is a smooth"),
        ("n ~ site + plot %in% site", {}, "a/b"),
        ("n | weights(x) ~ year", {}, "'x'.*row"),
        ("n | trials(year) ~ x", {}, "binomial"),
        ("n ~ x", {"dispersion": "~ x"}, "no dispersion"),
        ("n ~ x", {"model": "negbinomial", "dispersion": "~ (1 | site)"}, "no group term"),
        ("n | trunc(lb=1) ~ x", {}, "truncated_poisson"),
        ("bf(n ~ x, shape ~ year)", {}, "as dispersion="),
        ("n ~ x, shape ~ year", {}, "as dispersion="),
        ("n ~ x", {**ZIP, "zero": "shape ~ x"}, "as dispersion="),
        ("n ~ x", {**ZIP, "zero": "~ s(x)"}, "is a smooth"),
        ("n ~ x", {**ZIP, "zero": "~ 0"}, "leaves no zero part"),
        ("n ~ x", {**ZIP, "zero": "~ n"}, "holds the counts"),
        (
            "n ~ x",
            {**ZIP, "zero": "~ year", "frame": FRAME.assign(year=1)},
            "'year' in the zero part is const",
        ),
        ("n ~ x | year", {**ZIP, "zero": "~ x"}, "given twice"),
        ("n ~ x | site", {}, r"zero part.*\(1 \| site\)"),
        ("n ~ (1 | site) + (1 | site)", {}, r"'1\|site' twice"),
        ("n ~ (1 | site/plot) + (1 | site)", {}, r"'1\|site' twice"),
        ("n ~ (1 | site:plot) + (1 | plot:site)", {}, "twice"),
        ("n ~ (1 | site) + (x | site)", {}, r"twice.*\(0 \+ x \| a\)"),
        ("n ~ (1 | site)", {"frame": FRAME.assign(site="A")}, r"single level, 'A', so \(1 \| site\)"),
        ("n ~ (habitat | site)", {"frame": FRAME.assign(habitat="bog")}, "'habitat' is constant"),
        ("n ~ (x | site)", {"frame": FRAME.assign(x=0.0)}, r"'x' is constant.*'site'"),
        ("n ~ (0 | site)", {}, "nothing varies"),
        ("n ~ (1 | log(year))", {}, "columns' names"),
        ("n ~ (poly(x, 8) | site)", {}, "9 coefficients, and the limit is 8"),
        ("n ~ (poly(x, 7) || site/plot/year)", {}, "24 group terms, and the limit is 20"),
        ("n ~ poly(year, 4)", {}, "more than 4 distinct values"),
        ("n ~ poly(x, year, degree=2)", {}, "one covariate"),
        ("n ~ log(poly(x, 2))", {}, "where a number is needed"),
        ("~ x", {}, "must start with the column of counts"),
    ],
)
def test_the_message_names_the_term(formula, options, message):
    with pytest.raises(InputError, match=message):
        read(formula, **options)


@pytest.mark.parametrize(
    ("model", "formula", "options", "instead"),
    [
        ("poisson_glmm", "n ~ x + (1 | site) + (1 | year)", {}, "poisson"),
        ("poisson_glmm", "n ~ x + (1 | year)", {"group": "site"}, "poisson"),
        ("poisson_glmm", "n ~ x", {}, "poisson"),
        ("poisson_glmm", "n ~ x", {"group": "site", "zero": "~ x"}, "zero_inflated_poisson"),
        ("ztp", "m ~ x + (1 | site)", {}, "truncated_poisson"),
        ("ztnb", "m ~ x + (x || site)", {}, "truncated_negbinomial"),
        ("ztnb", "m ~ x", {"group": "site", "subgroup": "plot"}, "truncated_negbinomial"),
        ("zip", "n ~ x | habitat", {}, "zero_inflated_poisson"),
        ("zip", "n ~ 1", {"zero": "~ x"}, "zero_inflated_poisson"),
        ("zip_nested", "n ~ x + (1 | site/plot)", {}, "zero_inflated_poisson"),
        ("nbinom2", "n ~ x", {"group": "site", "subgroup": "plot"}, "negbinomial"),
        ("hurdle_poisson", "n ~ x", {"group": "site", "zero": "~ x"}, "hurdle_poisson"),
        ("nbinom1", "n ~ x", {"zero": "~ x"}, "zero_inflated_negbinomial1"),
        ("truncated_poisson", "n ~ x", {"zero": "~ x"}, "hurdle_poisson"),
        ("zero_inflated_poisson", "m ~ x", {}, "poisson"),
        ("hurdle_negbinomial", "m ~ x", {}, "truncated_negbinomial"),
    ],
)
def test_the_call_that_is_offered_works(model, formula, options, instead):
    frame = FRAME.assign(m=FRAME.n + 1)
    with pytest.raises(InputError) as refusal:
        read(formula, model, frame, **options)
    name, text, zero = re.search(
        r"fit\('(\w+)', data, '(.*?)'(?:, zero='(.*?)')?\)", str(refusal.value)
    ).groups()
    data, recipe = read(text, name, frame, zero=zero)
    assert name == instead
    assert {options[key] for key in ("group", "subgroup") if key in options} <= set(recipe.groupings)
    assert "zero" not in options or data.design.zero.coefs == ("Intercept", "x")


def test_other_packages_arguments_are_refused_by_name():
    refuse_arguments(["chanes"])
    for name, advice in (
        ("freq_weights", "weights="),
        ("dispformula", "dispersion="),
        ("ziformula", "zero="),
    ):
        with pytest.raises(InputError, match=f"'{name}'.*{advice}"):
            refuse_arguments([name])


def test_only_crossed_effects_count_towards_their_limit(monkeypatch):
    row = np.arange(6000.0)
    columns = {"row": row, "plot": row // 2, "site": row // 4, "item": row % 501, "x": np.sin(row)}

    def make(formula):
        return design_from_columns(columns, formula, model=get_model("hurdle_poisson"))[0]

    assert make("~ (1 | row) + (x | plot) + (1 | site) + (1 | item)").sizes["effect"] == 14001
    for formula in (
        "~ (1 | row) + (1 | site) + (x | item)",
        "~ (1 | site) + (1 | item) | (1 | site) + (1 | item)",
    ):
        with pytest.raises(InputError, match=r"\| item\) gives 1,002 effects.*limit is 1,000"):
            make(formula)
    monkeypatch.setattr(group_terms, "MAX_EFFECTS", 10_000)
    with pytest.raises(InputError, match=r"12,000 effects.*\(1 \+ x \| row\)"):
        make("~ (x | row)")


PIECES = ["x", "habitat", "site", "1", "0", "2", "poly(", "C(", "I(", "s(", "offset(", "(x | site)", "raw=T"]


@pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")
@settings(max_examples=300)
@given(st.lists(st.sampled_from([*PIECES, *"()+-*/:^|~,="]), max_size=9))
def test_any_formula_gives_a_finite_design_or_a_message(pieces):
    with contextlib.suppress(InputError):
        design = read("n ~ " + "".join(pieces), **ZIP)[0].design
        assert all(np.isfinite(part.X).all() for part in design.parts.values())


def test_a_column_that_is_constant_but_for_rounding_is_refused():
    with pytest.raises(countlab.InputError, match="constant"):
        countlab.fit(
            "poisson", {"y": [1, 2, 3, 4], "z": [0.1 + 0.2, 0.3, 0.3, 0.1 * 3]}, "y ~ scale(z)", seed=1
        )

import importlib
import platform
import re

import numpy as np
import pytest

from countlab.kernels.lanes import pad, zeros
from countlab.models.checks import resolve_priors
from countlab.models.registry import get_model
from countlab.models.varying.rows import new_sums
from countlab.models.varying.state import UnitLikelihood
from tests.compiled import from_python
from tests.designs import make_design, simulate

SIZES = [1, 8, 9, 700]


@pytest.fixture(scope="module", params=["ztp", "ztnb", "zip_nested"])
def compiled(request):
    module = importlib.import_module(f"countlab.models.{request.param}.likelihood")
    return get_model(request.param), module, from_python(module.evaluate)


def run_pass(compiled, data, values):
    model, module, evaluate = compiled
    made = module.make_problem(data, resolve_priors(model, None, 2))
    problem = made[0] if isinstance(made, tuple) else made
    nuisance = np.zeros(len(SIZES)) + (values[problem.nuisance.name] if problem.nuisance else 0)
    likelihood = UnitLikelihood(problem.rows, pad(nuisance), zeros(8), new_sums(8))
    evaluate(likelihood, pad(values[problem.nestings[0].coefs].T))
    return likelihood.sums.by_unit[0, : len(SIZES)], problem


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("intercept_shift", [0.3, 9, -25, -120])
def test_the_pass_changes_as_the_plain_likelihood_does(compiled, merged, intercept_shift):
    model = compiled[0]
    X = np.arange(sum(SIZES))[:, None] % 2 if merged else None
    data, values = simulate(model, make_design(model, SIZES, X=X, offset=0 if merged else 0.3))
    before, problem = run_pass(compiled, data, values)
    coefs = problem.nestings[0].coefs
    moved = {**values, coefs: values[coefs] + [intercept_shift, 0.1]}
    unit = data.design.group if data.design.subgroup is None else data.design.subgroup
    expected = np.bincount(unit, model.log_likelihood(moved, data) - model.log_likelihood(values, data))
    assert problem.rows.merged == merged
    assert run_pass(compiled, data, moved)[0] - before == pytest.approx(expected, rel=1e-10, abs=1e-9)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_pass_is_made_of_vector_instructions(compiled):
    model, _, evaluate = compiled
    run_pass(compiled, *simulate(model, make_design(model, SIZES)))
    assembly = evaluate.inspect_asm(evaluate.signatures[0])
    packed, scalar = (len(re.findall(rf"\t\w*(?:mul|add|sub|div)\d*{kind}d\t", assembly)) for kind in "ps")
    assert packed > 10 * scalar
    assert not re.search(r"\$(exp|log|expm1|log1p)\b", assembly)

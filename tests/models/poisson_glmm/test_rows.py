import numpy as np
import pytest
from scipy import stats

from countlab.kernels.lanes import pad, zeros
from countlab.models.checks import resolve_priors
from countlab.models.poisson_glmm.panels import lay_out
from countlab.models.poisson_glmm.rows import evaluate, new_rows
from countlab.models.poisson_glmm.state import tabulate
from countlab.models.registry import get_model
from tests.compiled import from_python
from tests.designs import make_design, simulate

MODEL = get_model("poisson_glmm")
SIZES = [[1], [3, 1, 2], [1, 16, 17, 700, 4], [500, 500], [1, 2] * 200]
run_pass = from_python(evaluate)


def laid_out(sizes):
    data, _ = simulate(MODEL, make_design(MODEL, sizes, offset=0.3))
    table, _ = tabulate(data, resolve_priors(MODEL, None, 2))
    panels, slots = lay_out(table)
    return data, panels, slots[table.place]


@pytest.mark.parametrize("sizes", SIZES)
def test_each_row_has_a_slot_of_its_own_and_little_is_padding(sizes):
    data, panels, slots = laid_out(sizes)
    assert len(set(slots)) == data.design.rows
    assert len(panels.y) <= 1.25 * data.design.rows + 8


@pytest.mark.parametrize("sizes", SIZES)
def test_the_pass_changes_as_the_joint_density_of_counts_and_standardised_effects_does(sizes):
    data, panels, slots = laid_out(sizes)
    design, rng = data.design, np.random.default_rng(0)
    rows = new_rows(panels, design.rows)
    weight, standard = rng.uniform(0.5, 3, design.rows), rng.standard_normal(design.rows)
    linear = weight * rng.standard_normal(design.rows)
    rows.linear[slots], rows.weight[slots], rows.standard[0, slots] = linear, weight, standard

    def gap(theta, beta, sigma2):
        base = design.X @ theta + design.offset + beta[design.group]
        sd = (weight + sigma2**-2) ** -0.5
        gamma = sd * standard + sd**2 * (linear - weight * base)
        plain = stats.poisson.logpmf(data.y, np.exp(base + gamma)) + stats.norm.logpdf(gamma, 0, sigma2)
        excess = pad(zeros(len(sizes)))
        integral = run_pass(rows, pad(theta[:, None]), pad(beta[None]), sigma2, excess)
        return integral + excess.sum() - (plain + np.log(sd)).sum()

    gaps = [gap(rng.normal(size=2), rng.normal(size=len(sizes)), sigma2) for sigma2 in (1e-4, 0.3, 5.0)]
    assert gaps == pytest.approx([gaps[0]] * 3, abs=1e-7)

import pytest

from countlab.errors import InputError
from tests.studies import run_here

STUDY = {
    "model": "negbinomial",
    "formula": "y ~ x",
    "replicates": 30,
    "design": {"observations": 10, "covariates": {"x": "normal"}},
    "truth": {"b": [1, 0.2], "alpha": 3},
    "tests": ["x"],
    "mcmc": None,
    "methods": {"ml": {"estimator": "ml"}, "bayes": {}},
    "published": [{"source": "A", "table": "paper.csv"}],
}


@pytest.mark.parametrize(
    ("head", "rows", "message"),
    [
        ("method,", ["ml,b[x],bias", ",b[x],rmse"], "no method is named"),
        ("", ["b[x],bias"], "no method is named"),
        ("method,", ["ml,alpha,bias"], "`median_bias` and no moments"),
        ("method,", ["ml,alpha,power"], "It has no test"),
        ("method,", ["ml,test[x],coverage"], "only a `power`"),
        ("method,", ["bayes,b[x],singular"], "the method samples"),
        ("size,method,", ["10,ml,b[x],bias", "200,ml,b[x],bias"], "column 'size', which is no key"),
    ],
)
def test_a_figure_that_cannot_be_placed_is_refused_before_the_run(head, rows, message, tmp_path):
    lines = [f"{head}parameter,measure,value,n", *(f"{row},0.1,1000" for row in rows)]
    (tmp_path / "paper.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=message):
        run_here(tmp_path, **STUDY)


def test_a_row_for_another_value_of_a_fixed_key_is_not_measured(tmp_path):
    rows = [f"{settings},b[x],coverage,0.93,1000" for settings in ("10,0.2", "200,0.2", "10,0.5")]
    (tmp_path / "paper.csv").write_text(
        "\n".join(["observations,truth.b[x],parameter,measure,value,n", *rows])
    )
    results, _ = run_here(tmp_path, **STUDY | {"methods": {"ml": {"estimator": "ml"}}})
    assert list(results.published["verdict"]) == ["agrees", "not measured", "not measured"]
    assert results.published["reason"][1] == "observations is 200 there, and 10 here."
    assert results.published["estimate"][1:].isna().all()

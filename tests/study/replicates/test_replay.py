import re

import numpy as np
import pandas as pd
import pytest

from countlab.io.netcdf import read_netcdf, write_netcdf
from countlab.io.yaml_file import read_yaml
from countlab.report.study import write_study_report
from countlab.study.definition.resolve import read_study
from countlab.study.replicates.replay import replay
from tests.conftest import ROOT
from tests.studies import run_here, write_study


@pytest.mark.parametrize("method", [{"function": "mine.py:fit"}, {"estimator": "ml"}])
def test_a_replay_is_saved_whatever_its_columns_and_estimands_are_called(tmp_path, method):
    (tmp_path / "mine.py").write_text("def fit(data, rng): return {'b': rng.normal(size=(2, 50, 4))}")
    table = pd.DataFrame(np.random.default_rng(0).random((20, 3)), columns=["% cover", "a/b", "a_b"])
    table.to_csv(tmp_path / "plots.csv", index=False)
    study = {
        "model": "poisson",
        "formula": "y ~ `% cover` + `a/b` + a_b",
        "design": {"data": "plots.csv"},
        "truth": {"b": [1, 0, 0, 0]},
        "estimands": {"t/c": "b[Intercept] + 1", "t_c": "b[Intercept] + 2"},
        "methods": {"m": method},
    }
    tree, _ = replay(read_study(write_study(tmp_path, **study)), None, None, 0)
    write_netcdf(tree, tmp_path / "replay.nc")
    saved = read_netcdf(tmp_path / "replay.nc")
    truth = {each.label: each for each in saved["truth"].data_vars.values()}
    assert (truth["t/c"], truth["t_c"], saved["truth/t_c"]) == (2, 3, 3)
    if "function" in method:
        columns = {each.label: each for each in saved["observed_data"].data_vars.values()}
        np.testing.assert_allclose([columns[name] for name in table], table.T)


def test_the_report_s_hint_names_a_whole_replicate(tmp_path):
    results, _ = run_here(tmp_path, **read_yaml(ROOT / "tests" / "data" / "faults" / "all_zeros.yaml"))
    write_study_report(results.folder, tmp_path / "report")
    page = (tmp_path / "report" / "index.html").read_text("utf-8")
    replicates = re.findall(r"--method ml --replicate ([\d.]+)", page)
    assert replicates and all(map(str.isdigit, replicates))

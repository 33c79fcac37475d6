"""Every kind of bad input, through the command line, in a process with capped CPU time and memory."""

import contextlib
import gzip
import io
import multiprocessing
import os
import resource
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from countlab.cli import main

TABLE = "y,x,twice,same,one,site\n3,1,2,7,a,n\n1,2,4,7,a,n\n2,4,8,7,a,s\n5,3,6,7,a,s\n"
WIDE = "y,x,site\n" + "".join(f"1,level {k},{k % 2}\n" for k in range(5000))
FIT = ["fit", "ztp", "in.csv", "--formula", "y ~ x", "--group", "site", "-o", "out", "--force"]
STUDY = "model: zip\nreplicates: 2\ndesign: {observations: 9}\ntruth: {theta: 1, phi: 0.5}\n"
RUN = ["run", "in.yaml"]
ALIASES = "a0: &a0 [1, 1]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}, *a{k}]\n" for k in range(20)
)

MISTAKES = {
    "zero": (TABLE + "0,1,2,7,a,s\n", FIT, "row 6"),
    "negative": (TABLE + "-1,1,2,7,a,s\n", FIT, "row 6"),
    "fraction": (TABLE + "1.5,1,2,7,a,s\n", FIT, "row 6"),
    "missing": (TABLE + "1,,2,7,a,s\n", FIT, "--drop-missing"),
    "ambiguous mark": ("y;x;site\n1;1,250;n\n2;2,500;s\n3;4,125;s\n", FIT, "--decimal"),
    "constant": (TABLE, [*FIT, "--formula", "y ~ same"], "'same'"),
    "collinear": (TABLE, [*FIT, "--formula", "y ~ x + twice"], "'twice' is collinear with 'x'"),
    "single group": (TABLE, [*FIT, "--group", "one"], "single group"),
    "column": (TABLE, [*FIT, "--group", "stie"], "Did you mean 'site'"),
    "model": (TABLE, ["fit", "ztpp", *FIT[2:]], "Did you mean 'ztp'"),
    "prior": (TABLE, [*FIT, "--prior", "sigma_bet=1"], "Did you mean 'sigma_beta'"),
    "Python in a formula": (TABLE, [*FIT, "--formula", "y ~ open('ran', 'w')"], "open"),
    "lme4 model that we lack": (TABLE, [*FIT, "--formula", "y ~ x + (1 | site)"], "poisson_glmm"),
    "coefficients": (WIDE, FIT, "100"),
    "stored draws": (TABLE, [*FIT, "--draws", str(10**10)], "the limit is"),
    "file size": (lambda: gzip.compress(b"1,1\n" * 10**6) * 200, FIT, "500 MB"),
    "study key": (STUDY + "replicats: 3\n", RUN, "Did you mean 'replicates'"),
    "repeated key": (STUDY + "replicates: 3\n", RUN, "replicates"),
    "Python in a study": (STUDY + "seed: !!python/object/apply:open [ran, w]\n", RUN, "line 5"),
    "nesting": (STUDY + "title: " + "[" * 50_000 + "]" * 50_000, RUN, "30"),
    "aliases": (STUDY + ALIASES, RUN, "500,000"),
    "fits": (STUDY.replace("replicates: 2", "replicates: 99999999999"), RUN, "max_fits"),
}


def set_caps():
    resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
    resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))


def run_in(folder, arguments):
    os.chdir(folder)
    errors = io.StringIO()
    with contextlib.redirect_stderr(errors), pytest.raises(SystemExit) as stopped:
        main(arguments)
    return stopped.value.code, errors.getvalue()


@pytest.fixture(scope="module")
def capped():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), set_caps) as pool:
        yield lambda *arguments: pool.submit(run_in, *arguments).result()


@pytest.mark.parametrize("mistake", MISTAKES)
def test_one_message_and_no_other_trace(capped, mistake, tmp_path):
    content, arguments, message = MISTAKES[mistake]
    source = "in.yaml" if arguments is RUN else "in.csv"
    Path(tmp_path, source).write_bytes(content() if callable(content) else content.encode())
    Path(tmp_path, "out").write_text("earlier")
    code, errors = capped(tmp_path, arguments)
    assert (code, errors.count("\n")) == (2, 1), errors
    assert message in errors
    assert sorted(path.name for path in tmp_path.iterdir()) == [source, "out"]
    assert Path(tmp_path, "out").read_text() == "earlier"

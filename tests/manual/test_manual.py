import re

import numpy as np
import pytest

from tests.manual import reference
from tests.manual.likeness import SEEDS, is_alike, is_within_monte_carlo_error, with_seed
from tests.manual.pages import BLOCK, PAGES, PICTURE, ROOT, follow, printed, script, shown

TEXTS = {str(path.relative_to(ROOT)): path.read_text(encoding="utf-8") for path in PAGES}
QUICK_PAGES = ("docs/first-study.md", "docs/checking.md")


def marks(name):
    if re.search("```r\n|Rscript -e", TEXTS[name]):
        return pytest.mark.r
    return () if name in QUICK_PAGES else pytest.mark.slow


def outputs(page, folder):
    folder.mkdir()
    done = follow(page, folder)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return printed(done)


def outdated_outputs(page, folder):
    """Run a page, and return what it prints in place of each `output` block that is wrong."""
    now, then = outputs(page, folder), shown(page)
    differing = [k for k, pair in enumerate(zip(now, then, strict=True)) if not is_alike(*pair)]
    if not differing:
        return []
    ends = [block.end() for block in BLOCK.finditer(page) if block[2] == "output"]
    needed = page[: ends[differing[-1]]]
    if with_seed(needed, SEEDS[0]) == needed:
        return [now[k] for k in differing]
    runs = [now]
    for seed in SEEDS:
        texts = outputs(with_seed(needed, seed), folder.with_name(f"seed {seed}"))
        runs.append([re.sub(rf"\b(seed\s){seed}\b", r"\g<1>1", text) for text in texts])
    return [now[k] for k in differing if not is_within_monte_carlo_error([run[k] for run in runs], then[k])]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=marks(name)) for name in TEXTS if script(TEXTS[name])]
)
def test_the_page_works_and_shows_what_it_prints(name, tmp_path):
    folder = tmp_path / "mes études"
    outdated = outdated_outputs(TEXTS[name], folder)
    assert not outdated, "Run `make pages`. The page now prints:\n" + "\n".join(outdated)
    assert all((folder / source).exists() for _, source in PICTURE.findall(TEXTS[name]))


OUTPUT = """countlab 0.2.0 needs 36 clinics (34 to 36), from 4,000 fits.
  b[V4]  -0.3335  0.1513  0.03  4.1e-14
"""


@pytest.mark.parametrize(
    ("old", "new", "alike"),
    [
        ("-0.3335", "-0.3336", True),
        ("4.1e-14", "4.2e-14", True),
        (" (34", "\n    (34", True),
        ("0.03", "0.07", False),
        ("-0.3335", "-0.3337", False),
        ("-0.3335", "0.3335", False),
        ("-0.3335", "-0.3", False),
        ("4.1e-14", "4.1e-13", False),
        ("36 clinics", "37 clinics", False),
        ("4,000", "4,001", False),
        ("0.1513", "", False),
        ("0.1513", "NaN", False),
        ("V4", "V5", False),
        ("0.2.0", "0.3.0", False),
        ("needs", "lacks", False),
    ],
)
def test_one_wrong_word_or_number_is_refused(old, new, alike):
    assert is_alike(OUTPUT.replace(old, new), OUTPUT) == alike


def test_numbers_from_draws_get_their_monte_carlo_error_and_no_more():
    rng = np.random.default_rng(1)

    def output(shift=0, rows=80, verdict="converged"):
        return f"{rows} rows, {verdict}\nmean {rng.normal(0.7 + shift, 0.004):.4f}\n"

    def share_accepted(**changes):
        trials = [([output() for _ in range(1 + len(SEEDS))], output(**changes)) for _ in range(200)]
        return np.mean([is_within_monte_carlo_error(*trial) for trial in trials])

    assert share_accepted() >= 0.99
    assert share_accepted(shift=0.07) <= 0.01
    assert share_accepted(rows=81) == share_accepted(verdict="unconverged") == 0


SEEDED_PAGE = """```python
import random
def fit(seed): print("seed", seed, "gives", round(random.Random(seed).gauss(5, 0.01), 3), "and 0.03")
fit(seed=1)
```

```output
seed 1 gives {}
```
"""


@pytest.mark.parametrize(
    ("claim", "right"), [("4.991 and 0.03", True), ("5.300 and 0.03", False), ("4.991 and 0.07", False)]
)
def test_a_page_is_run_with_other_seeds_where_its_draws_differ(claim, right, tmp_path):
    outdated = outdated_outputs(SEEDED_PAGE.format(claim), tmp_path / "page")
    assert outdated == ([] if right else ["seed 1 gives 5.013 and 0.03\n"])


@pytest.mark.parametrize(
    ("block", "works"),
    [
        ("sh\ngrep seed a.yaml", True),
        ("sh\nfalse\ntrue", False),
        ("python\n1 / 0", False),
        ("text\nfalse", True),
    ],
)
def test_a_page_fails_when_one_of_its_steps_does(block, works, tmp_path):
    page = f"```yaml\n# file: a.yaml\nseed: 1\n```\n\n```{block}\n```\n"
    assert (follow(page, tmp_path).returncode == 0) == works


@pytest.mark.parametrize("name", TEXTS)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!https?:)([^)# ]+)", re.sub(r"`.*?`", "", BLOCK.sub("", TEXTS[name])))
    assert [target for target in targets if not ((ROOT / name).parent / target).exists()] == []


def test_the_reference_is_that_of_the_code():
    for path, text in reference.pages().items():
        assert path.read_text(encoding="utf-8") == text, "Run `make pages`."

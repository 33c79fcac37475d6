import difflib
import re

import numpy as np
import pytest

from tests.manual import reference
from tests.manual.pages import BLOCK, PAGES, PICTURE, ROOT, follow, printed, script, shown

TEXTS = {str(path.relative_to(ROOT)): path.read_text(encoding="utf-8") for path in PAGES}
QUICK_PAGES = ("docs/first-study.md", "docs/checking.md")
NUMBER = r"-?\d[\d,]*\.?\d*(?:e-?\d+)?"


def marks(name):
    return (
        pytest.mark.r
        if re.search("```r\n|Rscript -e", TEXTS[name])
        else ()
        if name in QUICK_PAGES
        else pytest.mark.slow
    )


def is_alike(first, second):
    """Another processor rounds differently, and so gives other draws: most words and numbers must agree."""
    tokens = [re.findall(rf"{NUMBER}|\w+", text) for text in (first, second)]
    masked = [["#" if re.fullmatch(NUMBER, each) else each for each in found] for found in tokens]
    matcher = difflib.SequenceMatcher(None, *masked, autojunk=False)
    pairs = [
        [float(found[k + step].replace(",", "")) for found, k in zip(tokens, starts, strict=True)]
        for *starts, size in matcher.get_matching_blocks()
        for step in range(size)
        if masked[0][starts[0] + step] == "#"
    ]
    close = [np.isclose(*pair, rtol=0.2, atol=0.05) for pair in pairs]
    return matcher.ratio() > 0.85 and sum(close) >= 0.7 * len(close)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=marks(name)) for name in TEXTS if script(TEXTS[name])]
)
def test_the_page_works_and_shows_what_it_prints(name, tmp_path):
    (folder := tmp_path / "mes études").mkdir()
    done = follow(TEXTS[name], folder)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    for now, then in zip(printed(done), shown(TEXTS[name]), strict=True):
        assert is_alike(now, then), f"Run `make pages`. The page now prints:\n{now}"
    assert all((folder / source).exists() for _, source in PICTURE.findall(TEXTS[name]))


def test_other_words_or_other_numbers_are_not_alike():
    assert is_alike("It needs 36 clinics (34 to 36).", "It needs 34 clinics (32 to 36).")
    assert not is_alike("It needs 36 clinics (34 to 36).", "It needs 60 clinics (54 to 66).")
    assert not is_alike("It needs 36 clinics.", "No size from 36 is enough.")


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

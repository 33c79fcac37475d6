from countlab.report.folder import Folder
from countlab.report.index import write_index
from countlab.report.page import Finding, Section, TextTable


def test_the_index_links_each_report_and_keeps_text_as_text(tmp_path):
    finding = Finding("bad", "<b>Low</b> coverage.")
    Folder(tmp_path / "a #1 é").finish("recovery", "<script>", "", [Section("Findings", [finding])])
    Folder(tmp_path / "damaged").finish("data", "Fish", "", [Section("Findings", [])])
    (tmp_path / "damaged" / "summary.json").write_text("{")
    write_index(tmp_path)
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert 'href="a%20%231%20%C3%A9/index.html">&lt;script&gt;' in page
    assert "&lt;b&gt;Low" in page
    assert 'href="damaged/index.html">damaged' in page


def test_a_new_report_removes_its_stale_files_and_no_others(tmp_path):
    for name in ("old", "new"):
        folder = Folder(tmp_path)
        table = folder.table(name, TextTable("", ["a"], [["1"]]))
        (tmp_path / "tables" / "mine.tex").touch()
        folder.finish("recovery", "", "", [Section("Findings", [table])])
    assert {path.name for path in (tmp_path / "tables").iterdir()} == {
        "new.csv",
        "new.md",
        "new.tex",
        "mine.tex",
    }

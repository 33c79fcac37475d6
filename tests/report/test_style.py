from countlab.report import style


def test_wide_characters_wrap_at_half_the_count():
    assert style.literal("abcdefgh", 4) == "abcd\nefgh"
    assert style.literal("東京大阪", 4) == "東京\n大阪"


def test_the_same_figure_gives_the_same_files(tmp_path):
    for name in "ab":
        figure, (panel,) = style.panels(1)
        panel.plot([-1, 2])
        style.save(figure, tmp_path / name)
    for kind in ("png", "pdf"):
        assert (tmp_path / f"a.{kind}").read_bytes() == (tmp_path / f"b.{kind}").read_bytes()

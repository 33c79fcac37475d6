import warnings
from pathlib import Path

import matplotlib as mpl
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.t2CharStringPen import T2CharStringPen
from matplotlib import font_manager

from countlab.report import fonts, style

RARE = "\U0010fff0"  # for private use, so that no installed font has it


@style.drawing
def titled(title):
    figure = style.new_figure(1)
    figure.subplots().set_title(title)
    return figure


@pytest.fixture
def new_font(tmp_path, monkeypatch):
    """A font with PostScript outlines, installed after matplotlib made its list."""
    pen = T2CharStringPen(600, None)
    pen.moveTo((0, 0))
    pen.lineTo((300, 700))
    pen.lineTo((600, 0))
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "rare"], pen.getCharString())
    builder = FontBuilder(1000, isTTF=False)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(RARE): "rare"})
    builder.setupCFF("Rare", {}, glyphs, {})
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (600, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Rare", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(tmp_path / "rare.otf")
    (tmp_path / "damaged.ttf").write_text("no font")
    files = [str(tmp_path / name) for name in ("rare.otf", "damaged.ttf")]
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    bundled = [
        face for face in font_manager.fontManager.ttflist if face.fname.startswith(mpl.get_data_path())
    ]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    monkeypatch.setattr(fonts, "_installed", fonts._installed.__wrapped__)


def test_an_installed_font_draws_what_the_default_lacks(new_font, tmp_path, caplog):
    figure = titled(f"site {RARE}")
    with warnings.catch_warnings(action="error"):  # matplotlib warns of each box that it draws
        figure.canvas.draw()
    style.save(figure, tmp_path / "rare")
    assert b"/Type3" in (tmp_path / "rare.pdf").read_bytes()
    assert not caplog.records


def test_a_character_that_no_font_has_gives_no_warning(new_font, tmp_path, recwarn, caplog):
    style.save(titled("東京"), tmp_path / "boxes")
    assert not [each for each in recwarn if each.category is UserWarning]
    assert not caplog.records


@pytest.mark.parametrize(("title", "file"), [("plain", "plain.ttf"), ("Zürich", "DejaVuSans.ttf")])
def test_only_plain_text_gets_the_subset_and_both_embed_truetype(title, file, tmp_path):
    figure = titled(title)
    style.save(figure, tmp_path / "figure")
    assert Path(font_manager.findfont(figure.axes[0].title.get_fontproperties())).name.endswith(file)
    assert b"/CIDFontType2" in (tmp_path / "figure.pdf").read_bytes()

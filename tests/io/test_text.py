import warnings

import pytest

from countlab import CountlabWarning, InputError
from countlab.io.text import decode

WORDS = ["a", "é", "Müller", "café", "°C", "µg", "€", "5€", "½", "“a”"]
FORMS = ["{}", "y\n{}\n", "y,g\n1,{}\n", "title: {}\nmodel: zip\n", "BMI;{}\n1;2\n", "MZ\t{}\n1\t2\n"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_tiny_files_are_read_and_only_a_code_page_warns(encoding):
    for text in (form.format(word) for form in FORMS for word in WORDS):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert decode(text.encode(encoding), "f") == text
        assert len(caught) == (encoding == "cp1252" and not text.isascii()), text


def test_an_accent_in_the_last_row_of_a_long_file_counts():
    text = "3,a\n" * 100_000 + "4,café\n"
    assert decode(text.encode(), "f") == text
    with pytest.warns(CountlabWarning, match="'café' on line 100001"):
        assert decode(text.encode("cp1252"), "f") == text


def test_a_file_of_two_encodings_is_refused():
    with pytest.raises(InputError, match="mixes encodings: line 1 is in UTF-8"):
        decode("Zürich\n".encode() + "Zürich\n".encode("cp1252"), "f")


@pytest.mark.parametrize(("raw", "text"), [(b"", ""), (b"y\r\n1\r\n\x1a", "y\n1\n")])
def test_an_empty_file_and_a_dos_file_are_read(raw, text):
    assert decode(raw, "f") == text


@pytest.mark.parametrize(
    ("raw", "encoding", "message"),
    [
        (b"y,g\n1,\x81\x8d\n", None, "f is not text in UTF-8, UTF-16 or Windows-1252: give --encoding"),
        (bytes(range(256)), None, "f is not text in UTF-8, UTF-16 or Windows-1252"),
        ("y,é".encode("utf-16")[:-1], None, "f is not text in UTF-8, UTF-16 or Windows-1252"),
        (b"caf\xe9", "utf-8", "f is not text in utf-8"),
        (b"1,2\n" * 500 + b"\0", None, "holds zero bytes"),
    ],
)
def test_bytes_that_are_not_text_get_one_message(raw, encoding, message):
    with pytest.raises(InputError, match=message):
        decode(raw, "f", encoding)

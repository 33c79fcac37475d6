import pytest

from countlab import InputError
from countlab.io.yaml_file import parse_yaml, read_yaml
from countlab.study.keys.grid import OPTION_KEYS

TEXT = "title: Zürich\npriors:\n  rate: 1e-3  # small\n"
NESTED_ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(12))


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    "raw",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r")),
        TEXT.replace("  ", "\xa0\xa0").encode(),
        TEXT.replace("# small", "#\tsmall").encode(),
        f"---\n{TEXT}---\n".encode(),
    ],
)
def test_each_way_of_saving_gives_the_same_values(raw, tmp_path):
    (tmp_path / "study.yaml").write_bytes(raw)
    assert read_yaml(tmp_path / "study.yaml") == {"title": "Zürich", "priors": {"rate": 0.001}}


def test_plain_values_mean_what_they_look_like():
    found = parse_yaml("[010, 1_000, 1E3, .5, no, 1:30, 2024-01-01, true, null, '1e3']", "test")
    assert found == [10, 1000, 1000.0, 0.5, "no", "1:30", "2024-01-01", True, None, "1e3"]


def test_a_function_gets_unquoted_words_as_python_values():
    text = """
    title: no
    methods: {options: {function: no}, m: {options: {a: no, b: None, c: "no", d: [On, none], no: 'None'}}}
    grid: {methods.m.options.a: [yes, "yes"], design.options: [yes]}
    """
    found = parse_yaml(text, "test", OPTION_KEYS)
    options = {"a": False, "b": None, "c": "no", "d": [True, "none"], "no": "None"}
    assert found["methods"] == {"options": {"function": "no"}, "m": {"options": options}}
    assert found["grid"] == {"methods.m.options.a": [True, "yes"], "design.options": ["yes"]}
    assert found["title"] == "no"


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("estimands: {r: @}", "exp(mu_beta[x1])"),
        ("estimands: {r: @, s: 1}", "2 * corr(Sigma[Intercept, x1])"),
        ("grid: {seed: [1], @: [1, 2]}", "truth.b[habitat[T.wood]]"),
        ("solve: {parameter: @, power: 0.8}", "b[treated:year]"),
        ("a: [x, @]", "b[x]"),
    ],
)
def test_unquoted_brackets_get_advice_that_works(text, word):
    with pytest.raises(InputError, match="line 2: ") as caught:
        parse_yaml("\n" + text.replace("@", word), "test")
    assert str(caught.value).endswith(f'Put it in quotes: "{word}"')
    assert word in str(parse_yaml(text.replace("@", f'"{word}"'), "test"))


def test_aliases_and_merges_work():
    assert parse_yaml("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}", "test")["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nmodel: zip\nseed: 2", "line 3: the key 'seed' is repeated from line 1"),
        ("a:\n  b:\n\tc: 1", "line 3: YAML does not allow a tab here"),
        ("a:\n\tb: 1", "line 2: YAML does not allow a tab here"),
        ("a: é\nb:\t2", "line 2: YAML does not allow a tab here"),
        ("a: 1\nb: x\ty", "line 2: YAML does not allow a tab here"),
        ("a: [1,\n\t2]", "line 2: YAML does not allow a tab here"),
        ("a: 1\t# one", "line 1: YAML does not allow a tab here"),
        ("a: |\n\tx", "line 2: YAML does not allow a tab here"),
        ("a: [1, 2\nb: 3", "starts on line 1"),
        ("a: 1\n---\nb: 2", "2 YAML documents"),
        ("[" * 5000, "deeper than the limit"),
        (NESTED_ALIASES, "with aliases written out"),
        ("a: &a [*a]", "refers to the value that holds it"),
        ("a: !!python/name:os.getcwd", "line 1"),
        ("a: " + "9" * 5000, "not valid YAML"),
    ],
)
def test_a_fault_gets_a_message_with_the_line(text, message):
    with pytest.raises(InputError, match=message):
        parse_yaml(text, "study.yaml")

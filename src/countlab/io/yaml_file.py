"""Read YAML as people write it, and as data only."""

import re
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import yaml

from countlab.errors import InputError
from countlab.io.atomic import expand_home
from countlab.io.text import read_text

MAX_BYTES = 2 * 10**6
MAX_DEPTH = 30
MAX_VALUES = 500_000
"""A file may hold this many values once its aliases are written out."""

_TAG = "tag:yaml.org,2002:"
# These are YAML 1.2's plain values.
# In 1.1, PyYAML's own, 1e-3 is text, 010 is 8, 1:30 is 90 and `no` is false.
_PLAIN_VALUES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+(_[0-9]{3})*",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    "merge": r"<<",
}
_PYTHON_VALUES = {"bool": r"yes|Yes|YES|no|No|NO|on|On|ON|off|Off|OFF", "null": "None"}


class _Extent(NamedTuple):
    """A node holds this many values, and nests this deep, once its aliases are written out."""

    values: int
    depth: int


class _Loader(yaml.SafeLoader):
    """This loader reads YAML 1.2's plain values, and refuses repeated keys and files that grow too large."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def __init__(self, text: str, python_values: str | None):
        super().__init__(text)
        self.depth = 0
        self.python_values = python_values
        self.extents: dict[yaml.Node, _Extent] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark = self.peek_event().start_mark
        is_alias = self.check_event(yaml.AliasEvent)
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _refusal(f"the nesting is deeper than the limit of {MAX_DEPTH} levels", mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        if not is_alias:
            self._measure(node)
        elif node not in self.extents:
            raise _refusal("an alias refers to the value that holds it", mark)
        return node

    def construct_document(self, node: Any) -> Any:
        if self.python_values:
            _retag_python_values(node, "", self.python_values)
        return super().construct_document(node)

    def _measure(self, node: Any) -> None:
        """Record the node's extent, and refuse one that is past the limits."""
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            children = [child for pair in node.value for child in pair]
            _refuse_repeated_keys(node)
        values = 1 + sum(self.extents[child].values for child in children)
        depth = 1 + max((self.extents[child].depth for child in children), default=0)
        if values > MAX_VALUES or depth > MAX_DEPTH:
            limits = f"{MAX_VALUES:,} values and {MAX_DEPTH} levels of nesting"
            raise _refusal(
                f"with aliases written out, the file passes the limits of {limits}", node.start_mark
            )
        self.extents[node] = _Extent(values, depth)


for _kind, _pattern in _PLAIN_VALUES.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(rf"(?:{_pattern})\Z"), None)
_Loader.add_constructor(_TAG + "int", lambda loader, node: int(node.value))


def read_yaml(path: str | Path, python_values: str | None = None) -> Any:
    return parse_yaml(read_text(expand_home(path), MAX_BYTES), str(path), python_values)


def parse_yaml(text: str, name: str, python_values: str | None = None) -> Any:
    """Return the one document in `text`. `name` starts each message.

    `python_values` is a pattern for the dotted paths of values that go to Python code unchecked. There an
    unquoted yes, no, on, off or None is not text, since the text "no" would count as true.
    """
    text = text.replace("\xa0", " ")  # Pasted text brings no-break spaces, which YAML takes for letters.
    loader: Any = partial(_Loader, python_values=python_values)
    try:
        documents = [found for found in yaml.load_all(text, loader) if found is not None]
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(error, name, text)) from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, TypeError) as error:
        raise InputError(f"{name} is not valid YAML: {str(error).splitlines()[0]}.") from None
    if len(documents) > 1:
        raise InputError(f"{name} holds {len(documents)} YAML documents, split by '---'. Keep one a file.")
    return documents[0] if documents else None


def _retag_python_values(node: yaml.Node, path: str, pattern: str) -> None:
    """Read unquoted yes, no, on, off and None as Python's values, at the paths that match `pattern`."""
    if isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            name = key.value if isinstance(key, yaml.ScalarNode) else ""
            _retag_python_values(value, f"{path}.{name}", pattern)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _retag_python_values(item, path, pattern)
    elif isinstance(node, yaml.ScalarNode) and not node.style and re.search(pattern, path):
        for kind, words in _PYTHON_VALUES.items():
            if re.fullmatch(words, node.value):
                node.tag = _TAG + kind


def _explain(error: yaml.MarkedYAMLError, name: str, text: str) -> str:
    """Return a message that names the line and, where it can, the remedy."""
    place = f"{name}, line {error.problem_mark.line + 1}" if error.problem_mark else name
    if error.problem_mark and text.startswith("\t", error.problem_mark.index):
        return f"{place}: YAML does not allow a tab here. Use spaces."
    if error.problem_mark and (word := _unquoted(text, error)):
        return f'{place}: YAML gives the signs in {word} a meaning of its own. Put it in quotes: "{word}"'
    context = ""
    if error.context and error.context_mark:
        context = f" ({error.context} that starts on line {error.context_mark.line + 1})"
    return f"{place}: {error.problem}{context}."


def _unquoted(text: str, error: yaml.MarkedYAMLError) -> str | None:
    """Return the key or value whose bracket stopped the parser, as one does within braces or a list."""
    assert error.problem_mark
    line = [*text.split("\n"), ""][error.problem_mark.line]
    at = error.problem_mark.column
    if line[at : at + 1] != "[" or not re.search(r"[\w)]\Z", line[:at]):
        return None
    start = re.split(r"[{\[,]|: ", line[:at])[-1]
    depth = start.count("(") - start.count(")")
    end = at
    while end < len(line) and (depth > 0 or not re.match(r"[,}\]]|:\s|:$| #", line[end:])):
        if line[end] in "([":
            depth += 1
        elif line[end] in ")]":
            depth -= 1
        end += 1
    return (start + line[at:end]).strip()


def _refuse_repeated_keys(node: yaml.MappingNode) -> None:
    lines: dict[str, int] = {}
    for key, _ in node.value:
        if isinstance(key, yaml.ScalarNode):
            if key.value in lines:
                problem = f"the key '{key.value}' is repeated from line {lines[key.value]}. Keep one"
                raise _refusal(problem, key.start_mark)
            lines[key.value] = key.start_mark.line + 1


def _refusal(problem: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)

"""Parse a formula into a tree, with R's precedences.

Formula libraries hand each term to Python's `eval`, know nothing of lme4's bars, and take longer
than a whole fit. A formula here is data: this grammar is all that it can say.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from countlab.errors import InputError

MAX_LENGTH = 5000
MAX_DEPTH = 150
TRUTHS = {"TRUE": 1.0, "FALSE": 0.0}

_TOKEN = re.compile(
    r"""\s*(?:\w+::(?=[\w.]+\())?(?:
      (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
    | (?P<name>`[^`]+`|[^-+*/^:~|(),=<>!'"`\s\[\]{};%@&\\][^-+*/^:~|(),=<>!'"`\[\]{};%@&\\\n]*)
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<operator>\*\*|\|\||&&|%/?%|[=!<>]=|[-+*/^:~|&!(),=<>])
    )""",
    re.VERBOSE,
)
_PRECEDENCE = ("~", "=", "| ||", "& &&", "not", "== != < <= > >=", "+ -", "* /", "%% %/%", ":", "sign", "^")
_BINDING = {operator: k for k, row in enumerate(_PRECEDENCE, 1) for operator in row.split()}


class Node(NamedTuple):
    """A node of a parsed formula has the `kind` number, name, text, call, sign, brackets or operator."""

    kind: str
    value: str
    args: tuple["Node", ...] = ()

    def is_operator(self, *operators: str) -> bool:
        return self.kind == "operator" and self.value in operators

    @property
    def source(self) -> str:
        """Return text that is parsed as this node, whatever its columns are called."""
        return quote(self.value) if self.kind == "name" else self._joined([arg.source for arg in self.args])

    @property
    def label(self) -> str:
        """Return the node as coefficients' names and messages show it, without backticks."""
        return _label(self)

    def _joined(self, parts: list[str]) -> str:
        """Return the node's text, given that of each of its arguments."""
        match self.kind:
            case "call" | "brackets":
                return f"{self.value}({', '.join(parts)})"
            case "sign":
                return self.value + parts[0]
            case "operator":
                return (self.value if self.value in ("^", ":", "=") else f" {self.value} ").join(parts)
        return repr(self.value) if self.kind == "text" else self.value

    def arguments(self, *names: str) -> dict[str, "Node"]:
        """Return a call's arguments by name. As in R, named ones are matched first, then the others."""
        pairs = [(arg.args[0].label, arg.args[1]) for arg in self.args if arg.is_operator("=")]
        named = dict(pairs)
        unnamed = [arg for arg in self.args if not arg.is_operator("=")]
        unfilled = [name for name in names if name not in named]
        found = named | dict(zip(unfilled, unnamed, strict=False))
        if len(found) < len(self.args) or found.keys() - set(names) or not (unnamed and names[0] in unfilled):
            takes = f"the arguments {', '.join(names)}" if len(names) > 1 else "one argument"
            raise InputError(f"In '{self.label}', {self.value}() takes {takes}.")
        return found

    @property
    def names(self) -> list[str]:
        """Return the columns that the node reads."""
        if self.kind == "name":
            return [self.value]
        if self.is_operator("="):
            return self.args[1].names if self.args[0].value in ("yes", "no") else []
        has_settings = self.kind == "call" and self.value in ("scale", "poly")  # T and F are no columns
        arguments = self.args[:1] if has_settings else self.args
        return [name for arg in arguments for name in arg.names]


class _Token(NamedTuple):
    node: Node
    position: int


@lru_cache(1024)
def _label(node: Node) -> str:
    return node._joined([arg.label for arg in node.args])


def quote(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    return name if name.isidentifier() and name not in TRUTHS else f"`{name}`"


@lru_cache(256)
def parse(formula: str, what: str = "formula") -> Node:
    """Return the tree of a formula or an expression. A refusal calls the text `what`."""
    parser = _Parser(formula, what)
    if parser.accept("~"):  # no counts are named
        tree = Node("operator", "~", (Node("name", ""), parser.expression(_BINDING["~"], 0)))
    else:
        tree = parser.expression(0, 0)
    parser.expect("")
    return tree


@lru_cache(256)
def split_at_bar(formula: str) -> tuple[str, str | None]:
    """Split a formula at a `|` that follows the `~` and is in no brackets. Without one, the rest is None."""
    depth = 0
    after_tilde = False
    for token, position in reversed(_Parser(formula).tokens):
        if token.is_operator("("):
            depth += 1
        elif token.is_operator(")"):
            depth -= 1
        elif token.is_operator("~"):
            after_tilde = True
        elif after_tilde and not depth and token.is_operator("|"):
            return formula[:position].strip(), formula[position:].strip()[1:].strip()
    return formula, None


class _Parser:
    """This parser works by precedence climbing. It keeps its tokens in reverse, so the next is the last."""

    def __init__(self, formula: str, what: str = "formula"):
        if len(formula) > MAX_LENGTH:
            raise InputError(f"The {what} is longer than the limit of {MAX_LENGTH:,} characters.")
        self.formula, self.what = formula, what
        self.tokens: list[_Token] = []
        position = 0
        while found := _TOKEN.match(formula, position):
            kind = str(found.lastgroup)
            value = found.group(kind).strip()
            kind = "number" if value in TRUTHS else kind
            value = value[1:-1] if value[0] in "`'\"" else value.replace("**", "^")
            self.tokens.append(_Token(Node(kind, value), position))
            position = found.end()
        if formula[position:].strip():
            raise self.fault(position)
        self.tokens.append(_Token(Node("operator", ""), len(formula)))
        self.tokens.reverse()

    def fault(self, position: int) -> InputError:
        rest = self.formula[position:].strip()
        problem = f"cannot be read from '{rest[:30]}' on" if rest else "ends too soon"
        example = "y ~ x1 + log(x2)" if self.what == "formula" else "x1 + log(x2)"
        advice = f"Write it like '{example}', with backticks around a name that holds signs or brackets."
        if rest.startswith("%in%") and self.what == "formula":
            advice = "Write 'a + b %in% a' as 'a/b'."
        return InputError(f"The {self.what} '{self.formula[:200]}' {problem}. {advice}")

    def accept(self, *operators: str) -> str | None:
        """Take the next token and return its value if it is one of these operators, or else return None."""
        return self.tokens.pop().node.value if self.tokens[-1].node.is_operator(*operators) else None

    def expect(self, operator: str) -> None:
        if self.accept(operator) is None:
            raise self.fault(self.tokens[-1].position)

    def expression(self, above: int, depth: int) -> Node:
        """Read an expression, as far as its operators bind more tightly than `above`."""
        left = self.operand(depth)
        while operator := self.accept(*(op for op, strength in _BINDING.items() if strength > above)):
            depth += 1
            binding = _BINDING[operator]
            if operator == "^":  # Powers group from the right.
                binding -= 1
            right = self.expression(binding, depth)
            left = Node("operator", operator, (left, right))
        return left

    def operand(self, depth: int) -> Node:
        """Read a number, a name, a text, a call, or an expression after a sign or in brackets."""
        if depth > MAX_DEPTH:
            raise InputError(f"The {self.what} passes the limit of {MAX_DEPTH} terms or nested brackets.")
        if sign := self.accept("-", "+", "!"):
            binding = _BINDING["not" if sign == "!" else "sign"]
            return Node("sign", sign, (self.expression(binding, depth + 1),))
        if self.accept("("):
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return Node("brackets", "", (inner,))
        token, position = self.tokens.pop()
        if token.kind == "operator":
            raise self.fault(position)
        if token.kind != "name" or not self.accept("("):
            return token
        if self.accept(")"):
            return Node("call", token.value)
        args = [self.expression(0, depth + 1)]
        while self.accept(","):
            args.append(self.expression(0, depth + 1))
        self.expect(")")
        return Node("call", token.value, tuple(args))

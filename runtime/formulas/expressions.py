"""Users' formulas, parsed into a small tree. The text itself is never evaluated.

    either  = both {"or" both}
    both    = negated {"and" negated}
    negated = "not" negated | sum {("<" | "<=" | ">" | ">=") sum}
    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom [("^" | "**") signed]
    atom    = number | name | function "(" either ["," either] ")" | "(" either ")"

A condition gives 1 or 0. It is written with sign and max, so it has no slope and passes a NaN on.
Python's own parser would not do: `lambda` is a fair name, and its `^` binds more loosely than `+`.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

from qnnobs.runtime.common.arrays import scalar
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH
from qnnobs.runtime.common.text import suggestion

# How many arguments each takes.
FUNCTIONS = {
    **dict.fromkeys(("sin", "cos", "tan", "asin", "acos", "atan", "tanh"), 1),
    **dict.fromkeys(("exp", "log", "sqrt", "abs", "sign"), 1),
    **dict.fromkeys(("atan2", "min", "max"), 2),
}
PI = ("pi", "\N{GREEK SMALL LETTER PI}")


class Curve(NamedTuple):
    """Straight lines between points, and beyond the ends. x rises, and a y may be a name."""

    x: tuple[float, ...]
    y: tuple[float | str, ...]


@dataclass(frozen=True)
class Call:
    """`operation` is a curve, one of FUNCTIONS, or add, sub, mul, div, pow or neg."""

    operation: str | Curve
    arguments: tuple["Expression", ...]
    depth: int = field(default=1, compare=False, repr=False)


Expression = float | str | Call  # a finite number, a name, or an operation
Functions = Mapping[str, Curve | Callable[[Expression], Expression]]  # of one argument

_RAISED = "\u2070\u00b9\u00b2\u00b3\u2074-\u2079"  # superscript digits
_NAME = rf"[^\W\d{_RAISED}](?:[^\W{_RAISED}]|[\u0300-\u036f])*"
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})|(?P<raised>\u207b?[{_RAISED}]+)"
    r"|(?P<symbol>[<>=!~]=|\*\*|\.?[*/^]|\S)"  # with MATLAB's .* ./ and .^
)
# The dashes, crosses and dots of text that was pasted from a paper.
_TYPESET = str.maketrans("\u2212\u2013\u00d7\u00b7\u22c5\u2217\u00f7", "--****/")
_OPERATIONS = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_COMPARISONS = {"<": "<", "<=": "<=", ">": ">", ">=": ">=", "\u2264": "<=", "\u2265": ">="}
_OTHER_FUNCTIONS = {"ln": "log(x)", "log10": "log(x)/log(10)", "pow": "x^y", "power": "x^y"}
_OTHER_FUNCTIONS |= {"fresh": "it under [signals]"}
_OTHER_SYMBOLS = {
    ",": "Write decimals with a point",
    "=": "Give only the right-hand side",
    ".": "Write names without dots, such as sin for np.sin",
    ")": "It closes no bracket",
    **dict.fromkeys("[]{}", "Use round brackets"),
    **dict.fromkeys(("==", "!=", "~="), "Compare with < or >, as in abs(mode - 3) < 0.5"),
    **dict.fromkeys("&|!~", "Write and, or or not"),
    "?": "Multiply by the condition, which gives 1 or 0",
}


def parse(
    text: object, resolve: Callable[[str], Expression] = str, functions: Functions | None = None
) -> Expression:
    """The tree of a formula, or of a bare number.

    `resolve` is given each name but pi. It returns what stands for it, or raises InputError.
    `functions` may be called too, by their plain names; one that is no curve rewrites its argument.
    Any mistake is raised as InputError, with its place in the text.
    """
    if not isinstance(text, str):
        if isinstance(text, bool) or not isinstance(text, int | float):
            raise InputError(f"{text!r:.60} is not an expression. Give one in quotes, or a number")
        return scalar("the number", text)
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(
            f"an expression has at most {MAX_EXPRESSION_LENGTH} characters, and this has "
            f"{len(text)}. Gather its numbers under [constants]"
        )
    return _Parser(text, resolve, functions or {}).whole()


def calls(tree: Expression) -> list[Call]:
    """A tree's operations, each after its arguments. A part that is shared comes once."""
    return [part for part in _parts(tree, set()) if isinstance(part, Call)]


def names(tree: Expression) -> list[str]:
    """The names that a tree uses, each once, from left to right."""
    return list(dict.fromkeys(part for part in _parts(tree, set()) if isinstance(part, str)))


def _parts(tree: Expression, seen: set[int]) -> Iterator[Expression]:
    if not isinstance(tree, Call):
        yield tree
    elif id(tree) not in seen:  # by identity, since comparing shared parts takes exponential time
        seen.add(id(tree))
        for part in tree.arguments:
            yield from _parts(part, seen)
        yield from (*(tree.operation.y if isinstance(tree.operation, Curve) else ()), tree)


def plain(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def is_name(text: str) -> bool:
    """Whether an expression can spell this."""
    return bool(re.fullmatch(_NAME, text))


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def _tokens(text: str) -> Iterator[_Token]:
    for found in _TOKEN.finditer(text.translate(_TYPESET)):
        kind, word, place = str(found.lastgroup), found[0], found.start()
        if kind == "raised":
            yield _Token("symbol", "^", place)
            yield _Token("number", plain(word).translate(_TYPESET), place)
        elif kind == "symbol" and len(word) == 2 and word[1] != "=":
            yield _Token(kind, "^" if word == "**" else word[1], place)
        else:
            yield _Token(kind, word, place)
    yield _Token("end", "", len(text))


class _Parser:
    def __init__(self, text: str, resolve: Callable[[str], Expression], own: Functions) -> None:
        self._text, self._resolve, self._own = text, resolve, own
        self._arities = FUNCTIONS | dict.fromkeys(own, 1)
        self._rest = _tokens(text)
        self._next = next(self._rest)
        self._nesting = 0

    def whole(self) -> Expression:
        tree = self._either()
        if self._next.kind != "end":
            raise self._unexpected()
        return tree

    def _either(self) -> Expression:
        tree = self._both()
        while self._skip("or"):
            tree = self._call("max", self._truth(tree), self._truth(self._both()))
        return tree

    def _both(self) -> Expression:
        tree = self._negated()
        while self._skip("and"):
            tree = self._call("mul", self._truth(tree), self._truth(self._negated()))
        return tree

    def _negated(self) -> Expression:
        count = 0
        while self._is_not():
            self._take()
            count += 1
        tree = self._compared()
        for _ in range(count):
            tree = self._call("sub", 1.0, self._truth(tree))
        return tree

    def _is_not(self) -> bool:
        """Before an operator, that word is still a name, as it was before there were conditions."""
        if self._next.text != "not" or "not" in self._own:
            return False
        return bool(re.match(r"\s*[\w(.]", self._text[self._next.place + 3 :]))

    def _compared(self) -> Expression:
        """a < b < c means a < b and b < c."""
        left, tests = self._sum(), []
        while symbol := _COMPARISONS.get(self._next.text):
            self._take()
            right = self._sum()
            # a <= b is the opposite of a > b.
            pair = (left, right) if symbol in (">", "<=") else (right, left)
            difference = self._call("sub", *pair)
            above = self._call("max", self._call("sign", difference), 0.0)
            tests.append(self._call("sub", 1.0, above) if "=" in symbol else above)
            left = right
        return reduce(partial(self._call, "mul"), tests) if tests else left

    def _truth(self, tree: Expression) -> Expression:
        return self._call("abs", self._call("sign", tree))

    def _sum(self) -> Expression:
        tree = self._product()
        while self._next.text in ("+", "-"):
            tree = self._call(_OPERATIONS[self._take().text], tree, self._product())
        return tree

    def _product(self) -> Expression:
        tree = self._signed()
        while self._next.text in ("*", "/"):
            tree = self._call(_OPERATIONS[self._take().text], tree, self._signed())
        return tree

    def _signed(self) -> Expression:
        self._nesting += 1
        self._check_depth(self._nesting)
        if self._skip("-"):
            tree: Expression = self._call("neg", self._signed())
        elif self._skip("+"):
            tree = self._signed()
        else:
            tree = self._atom()
            if self._skip("^"):
                tree = self._call("pow", tree, self._signed())
        self._nesting -= 1
        return tree

    def _atom(self) -> Expression:
        token = self._next
        if token.kind == "number":
            if not math.isfinite(value := float(self._take().text)):
                raise self._mistake(token, "this number is too large. Keep it below 1e308")
            return value
        if token.kind == "name":
            self._take()
            return self._function(token) if self._next.text == "(" else self._name(token)
        if self._skip("("):
            tree = self._either()
            self._close(token)
            return tree
        if token.kind == "end" or token.text in (*"*/^),", *_COMPARISONS):
            raise self._mistake(token, "something is missing. Put a number or a name here")
        raise self._unexpected()

    def _name(self, token: _Token) -> Expression:
        name = plain(token.text)
        try:
            return math.pi if name in PI else self._resolve(token.text)
        except InputError as error:
            problem = f"{name} is a function. Write {name}(...)" if name in self._arities else error
            raise self._mistake(token, str(problem)) from None

    def _function(self, token: _Token) -> Expression:
        name = plain(token.text)
        if name not in self._arities:
            remedy = f"{suggestion(name, self._arities).rstrip('?')}; or for a product, write *("
            if name in _OTHER_FUNCTIONS:
                remedy = f"Write {_OTHER_FUNCTIONS[name]}"
            raise self._mistake(token, f"unknown function {name!r:.60}. {remedy}")
        opening, arguments = self._take(), [self._either()]
        while self._skip(","):
            arguments.append(self._either())
        self._close(opening)
        if len(arguments) != self._arities[name]:
            form = f"{name}(a, b)" if self._arities[name] == 2 else f"{name}(x)"
            raise self._mistake(token, f"{name} is given {len(arguments)} value(s). Write {form}")
        if isinstance(operation := self._own.get(name, name), str | Curve):
            return self._call(operation, *arguments)
        return operation(*arguments)

    def _close(self, opening: _Token) -> None:
        if self._next.kind == "end":
            raise self._mistake(opening, "this bracket is never closed. Add its )")
        if not self._skip(")"):
            raise self._unexpected()

    def _call(self, operation: str | Curve, *arguments: Expression) -> Call:
        depth = 1 + max(part.depth if isinstance(part, Call) else 0 for part in arguments)
        self._check_depth(depth)
        return Call(operation, arguments, depth)

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_EXPRESSION_DEPTH:
            problem = f"this is over {MAX_EXPRESSION_DEPTH} operations or brackets deep"
            raise self._mistake(
                self._next, f"{problem}. Simplify it, or bracket a long sum in parts"
            )

    def _take(self) -> _Token:
        token, self._next = self._next, next(self._rest)
        return token

    def _skip(self, symbol: str) -> bool:
        return self._next.text == symbol and bool(self._take())

    def _unexpected(self) -> InputError:
        token = self._next
        if token.kind != "symbol" or token.text == "(":
            problem = f"an operator is missing before {token.text!r:.60}. For a product, write *"
        else:
            remedy = _OTHER_SYMBOLS.get(token.text, "The operators are + - * / ^ < <= > >=")
            problem = f"unexpected {token.text!r}. {remedy}"
        return self._mistake(token, problem)

    def _mistake(self, token: _Token, problem: str) -> InputError:
        start, end = max(token.place - 40, 0), token.place + 40
        shown = "..." * (start > 0) + self._text[start:end] + "..." * (end < len(self._text))
        return InputError(f"character {token.place + 1} of {shown!r}: {problem}")

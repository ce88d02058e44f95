"""Keeping users' text harmless in the terminal and in CSV files."""

import difflib
from collections.abc import Iterable


def printable(text: str) -> str:
    """Spell out control characters, so that text cannot move the cursor or start a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def spreadsheet_safe(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would run as a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def csv_header(names: Iterable[str]) -> str:
    """A line of names, quoted where a reader might split them."""
    safe = map(spreadsheet_safe, names)
    quoted = ('"' + n.replace('"', '""') + '"' if set(n) & set('",;|#') else n for n in safe)
    return ",".join(quoted) + "\n"


def csv_row(time: float, values: Iterable[float]) -> str:
    """A line of numbers with every digit. NaN becomes an empty cell."""
    return f"{round(time, 9)!r},{','.join(map(repr, values))}\n".replace("nan", "")


def nearest(word: str, known: Iterable[str]) -> str | None:
    """The known word that a mistyped one most resembles, if any does."""
    by_folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word[:100].casefold(), by_folded, n=1)
    return by_folded[close[0]] if close else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """Name the known word nearest to a mistyped one, or else list them all."""
    known = list(dict.fromkeys(known))
    if close := nearest(word, known):
        return f"Did you mean {close!r}?"
    return f"Use one of: {', '.join(known)}"

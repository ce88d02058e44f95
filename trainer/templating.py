"""Filling in the templates that ship with the package."""

from pathlib import Path

import jinja2

from qnnobs.runtime.text import printable


def render(name: str, **values: object) -> str:
    """In HTML, every value is escaped. In C, the caller makes users' text harmless."""
    html = name.endswith(".html")
    environment = jinja2.Environment(
        autoescape=html,
        finalize=(lambda value: printable(str(value))) if html else None,
        keep_trailing_newline=True,
        lstrip_blocks=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    source = (Path(__file__).parent / "templates" / f"{name}.jinja").read_text("utf-8")
    return environment.from_string(source).render(values)

"""Filling in the templates that ship with the package."""

from pathlib import Path

import jinja2

from qnnobs.runtime.common.text import printable


def render(template: Path, **values: object) -> str:
    """In HTML, every value is escaped. In C, the caller makes users' text harmless."""
    html = ".html" in template.suffixes
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(template.parent),
        autoescape=html,
        finalize=(lambda value: printable(str(value))) if html else None,
        keep_trailing_newline=True,
        lstrip_blocks=True,
        trim_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.from_string(template.read_text("utf-8")).render(values)

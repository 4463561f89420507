"""Simulated observations through the real codecs, judged in maps and spectra."""

from ...formats._extras import needs_extra

with needs_extra("validation", "todpack validate"):
    import camb  # noqa: F401
    import ducc0  # noqa: F401
    import flacarray  # noqa: F401

from ._output import as_json, as_page, print_tables
from ._plan import make_plan
from ._run import run

__all__ = ["as_json", "as_page", "make_plan", "print_tables", "run"]

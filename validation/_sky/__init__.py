"""Simulated observations through the real codecs, judged in maps and spectra."""

from ...formats.internal import needs_extra

with needs_extra("validation", "todpack validate"):
    import camb  # noqa: F401
    import ducc0  # noqa: F401
    import flacarray  # noqa: F401

from .config import make_plan
from .report.output import as_json, as_page, print_tables
from .run import run

__all__ = ["as_json", "as_page", "make_plan", "print_tables", "run"]

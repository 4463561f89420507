"""Simulated observations through the real codecs, judged in maps and spectra.

`run` calls each module of `checks` with a `RunContext`. A check has `simulation` observe the sky
through the codecs, measures the maps with `estimators`, and records `Check`s, which `report` shows.
`sphere` holds the pixels and harmonic transforms beneath them all.
"""

from ...formats.internal import needs_extra

with needs_extra("validation", "todpack validate"):
    import camb  # noqa: F401
    import ducc0  # noqa: F401
    import flacarray  # noqa: F401

from .config import make_config
from .report.output import as_json, as_page, print_tables
from .run import run_checks

__all__ = ["as_json", "as_page", "make_config", "print_tables", "run_checks"]

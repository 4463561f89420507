"""What the HTML reports share. A page is one file: styles and figures are inside it.

A report's template stands beside the code that fills it, and is named by its path from this
folder. It starts with {% extends "_page.html" %} and fills the block `content`. Everything given to
a template is escaped.
"""

import base64
import io
import math
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..formats.internal import needs_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler('color', {list(COLOURS)})",
    "grid.color": "#e3e6ea",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
}


def require_report_extra() -> None:
    """Call before long work, so that a missing library is not found only at its end."""
    with needs_extra("validation", "writing a report"):
        import jinja2  # noqa: F401
        import matplotlib  # noqa: F401


def draw_png(paint: Callable[["Figure"], object], size: tuple[float, float] = (10, 4)) -> bytes:
    """Let `paint` draw on a figure of this size in inches, in the reports' style."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=size, dpi=130, layout="constrained")
        paint(figure)
        image = io.BytesIO()
        figure.savefig(image, format="png", metadata={"Software": None})
    return image.getvalue()


def draw(paint: Callable[["Figure"], object], size: tuple[float, float] = (10, 4)) -> str:
    """`draw_png` as a data URL for <img src>. Users' text in a figure needs parse_math=False."""
    return "data:image/png;base64," + base64.b64encode(draw_png(paint, size)).decode()


def render(template: str, *, title: str, **context: Any) -> str:
    """Fill a template. It may use the filters `percent(digits)` and `number(format)`."""
    require_report_extra()
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(percent=percent, number=number)
    page = pages.get_template(template).render(title=title, version=version("todpack"), **context)
    # A file name that is not UTF-8 holds lone surrogates, which could not be written.
    return page.encode(errors="backslashreplace").decode()


def number(value: float | None, spec: str = ".2f") -> str:
    """A figure for a table; a dash where there is none."""
    return "–" if value is None or math.isnan(value) else format(value, spec)


def percent(value: float | None, digits: int = 2) -> str:
    return number(value, f",.{digits}%")

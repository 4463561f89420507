"""What goes wrong between processes."""

from pydantic import ValidationError

from ...codec import TodpackError


class ServiceError(TodpackError):
    """A peer refused something, did not answer in time, or a daemon cannot use its folder."""


class MessageError(ServiceError):
    """A message breaks the protocol."""


def explain(error: ValidationError) -> str:
    """Pydantic's first few complaints, on one line."""
    complaints = []
    for item in error.errors()[:3]:
        where = ".".join(map(str, item["loc"]))[:80]
        what = item["msg"].removeprefix("Value error, ")[:300]
        complaints.append(f"{where}: {what}" if where else what)
    return "; ".join(complaints)

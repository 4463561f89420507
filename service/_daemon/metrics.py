"""A daemon's status as Prometheus metrics, and the server that has them and the page."""

import gzip
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from .._common.errors import ServiceError
from .page.render import HEADERS, Snapshot, render_page
from .status import NoisyDetector, Status

log = logging.getLogger(__name__)

_COMMON_ALARMS = ("full", "disk", "refused", "damaged", "noise", "stopped", "keys")
ALARMS = {
    "uplink": (
        *_COMMON_ALARMS,
        "stale",
        "ground",
        "rejected",
        "buffers",
        "insecure",
        "quota",
        "keep",
    ),
    "ground": (*_COMMON_ALARMS, "inbox", "missing", "too_new", "silent", "wiped", "uplink"),
}

# The field of the status that each metric shows. Names that end in _total are counters.
_DAEMON = {
    "backlog_bytes": "Bytes that have yet to reach the archive.",
    "backlog_seconds": "Age of the oldest data in the spool or the inbox.",
    "journal_bytes": "Raw samples that wait for their frame to fill.",
    "free_bytes": "Room that is left in the spool or the archive.",
    "link_bytes_total": "Bytes sent or received, on the link or as files.",
    "link_bytes_per_second": "The same, over the last minute.",
    "samples_per_second": "Samples taken in or archived, over the last minute.",
    "refusals_total": "Messages and keys that were refused.",
    "duplicates_total": "Spans that came again, and were dropped.",
    "damaged_total": "Finds of damaged data.",
}
_STREAM = {
    "last_sample_seconds": "Unix time of the last sample, by the stream's own clock.",
    "silent_seconds": "Time since this stream's samples last came.",
    "samples_total": "Samples of all detectors, packed or archived.",
    "bytes_total": "The bytes that they took.",
    "attachment_bytes_total": "The bytes that its attachments took.",
    "bits_per_sample": "Bits a sample since the daemon started.",
    "gaps_total": "Gaps in the producer's timeline.",
    "overlaps_total": "Overlaps in the producer's timeline.",
    "over_promise": "Detectors that now get more noise than their codec promises.",
}
_QUOTA = {
    "bytes": "What may be sent in any window.",
    "volume": "The bytes sent in the last window.",
    "noise": "The noise budget of the streams that share the quota.",
}
_KEEP = {
    "bytes": "The size of the kept copy.",
    "since": "Unix time to which the kept copy reaches back.",
    "missed_total": "Spans that could not be kept.",
}
_UPLINK = {
    "silent_seconds": "Time since the ground heard this uplink.",
    "backlog_bytes": "The backlog that this uplink last reported.",
}


def serve_metrics(host: str, port: int, snapshot: Callable[[], Snapshot]) -> Callable[[], None]:
    """Serve on a thread. Returns the function that stops it."""
    registry = CollectorRegistry()
    registry.register(_StatusCollector(lambda: snapshot().status))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise ServiceError(
            f"cannot serve metrics on {host}:{port} ({error}): choose a free port"
        ) from None
    server.set_app(_with_page(make_wsgi_app(registry), snapshot))
    log.info(
        "metrics, which need no key, are at http://%s:%d/metrics, and the page at /", host, port
    )
    return server.shutdown


def _with_page(metrics: WSGIApplication, snapshot: Callable[[], Snapshot]) -> WSGIApplication:
    def answer(request: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        # Release 1.0 had its metrics at every path, so a scraper may still ask for them here.
        is_scraper = re.search("openmetrics|text/plain", request.get("HTTP_ACCEPT", ""))
        if (request["REQUEST_METHOD"], request["PATH_INFO"]) != ("GET", "/") or is_scraper:
            return metrics(request, start)
        page, headers = render_page(snapshot()), list(HEADERS.items())
        if "gzip" in request.get("HTTP_ACCEPT_ENCODING", ""):
            page, headers = gzip.compress(page, 6), [*headers, ("Content-Encoding", "gzip")]
        start("200 OK", headers)
        return [page]

    return answer


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Status]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        yield GaugeMetricFamily("todpack_link_up", "Whether the peer answers.", status.link == "up")
        yield GaugeMetricFamily("todpack_updated_seconds", "Unix time of this.", status.updated)
        alarms = GaugeMetricFamily("todpack_alarm", "Whether an alarm is on.", labels=["alarm"])
        for name in ALARMS[status.role]:
            alarms.add_metric([name], name in status.alarms)
        yield alarms
        yield from _families("", _DAEMON, [], {(): status})
        for prefix, texts, row in (("quota_", _QUOTA, status.quota), ("keep_", _KEEP, status.keep)):
            yield from _families(prefix, texts, [], {(): row}) if row else ()
        requests = GaugeMetricFamily(
            "todpack_requests", "Requests in the status.", labels=["state"]
        )
        for state in ("waiting", "done", "impossible"):
            requests.add_metric([state], sum(one.state == state for one in status.requests))
        yield requests
        streams = {(name,): stream for name, stream in status.streams.items()}
        yield from _families("stream_", _STREAM, ["stream"], streams)
        uplinks = {(name,): uplink for name, uplink in status.uplinks.items()}
        yield from _families("uplink_", _UPLINK, ["uplink"], uplinks)
        yield _noise_family(
            "todpack_worst_noise_increase",
            "The detectors with the worst receipts in each stream's latest span.",
            {name: stream.worst for name, stream in status.streams.items()},
        )
        yield _noise_family(
            "todpack_over_promise_noise_increase",
            "The worst of each stream's detectors that are over their promise.",
            {name: stream.worst_over_promise for name, stream in status.streams.items()},
        )


def _noise_family(name: str, text: str, streams: Mapping[str, list[NoisyDetector]]) -> Metric:
    family = GaugeMetricFamily(name, text, labels=["stream", "detector"])
    for stream, worst in streams.items():
        for label, value in {one.detector: one.noise_increase for one in worst[::-1]}.items():
            family.add_metric([stream, label], value)
    return family


def _families(
    prefix: str, texts: dict[str, str], labels: list[str], rows: Mapping[Any, object]
) -> Iterator[Metric]:
    for name, text in texts.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"todpack_{prefix}{name}", text, labels=labels)
        for values, row in rows.items():
            if (value := getattr(row, name.removesuffix("_total"))) is not None:
                family.add_metric(values, value)
        yield family

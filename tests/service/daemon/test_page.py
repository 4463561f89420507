"""The status page, as a browser shows it."""

import re
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import pytest

from support.browser import browser
from support.daemons import free_port, until
from todpack.service import Producer
from todpack.service._daemon.page.history import ChartHistory
from todpack.service._daemon.status import Status

MARKUP = '"><img src=x onerror="document.title=1"></style><script>document.title=1</script>'
DAY = 86_400


def fetch(port, path="/", **options):
    request = Request(f"http://127.0.0.1:{port}{path}", **options)
    return build_opener(ProxyHandler({})).open(request).read().decode()


@pytest.fixture
def ports(site):
    """Of a ground and an uplink, which have one detector over its promise."""
    ports = free_port(), free_port()
    flags = ("--quota", "80GB/day", "--keep", site.folder / "kept", "--stream", '"*=plain-3')
    daemons = (
        site.ground("--metrics", ports[0]),
        site.uplink("--metrics", ports[1], *flags, name=MARKUP),
    )
    data = np.random.default_rng(0).standard_normal((3, 4096)) + 7654321
    data[1] += 30 * np.sin(np.arange(4096) / 300)
    with Producer(site.ingest, MARKUP, 10, detectors=["a", MARKUP, "c"], timeout=120) as producer:
        producer.send(data)
    until(lambda: all("noise" in daemon.ready().status.alarms for daemon in daemons))
    until(lambda: all('role="alert"' in fetch(port) for port in ports))
    return ports


def test_a_browser_shows_alarms_charts_and_detectors_and_names_stay_text(ports):
    with browser() as page:
        for port, role in zip(ports, ("ground", "uplink"), strict=True):
            page.open(f"http://127.0.0.1:{port}/")
            assert page.evaluate("document.title").endswith(f") todpack {role}")
            assert page.evaluate("document.querySelectorAll('script, img, form').length") == 0
            assert page.evaluate("performance.getEntriesByType('resource').length") == 0
            text = page.evaluate("document.body.innerText")
            assert MARKUP in page.evaluate("document.querySelector('h3').innerText")
            assert "gets more noise than plain-3 promises" in text
            assert "of 80 GB in the last 24.0 hours" in text
            assert "7654" not in page.evaluate("document.documentElement.outerHTML")
            cells = page.evaluate(
                "[...document.querySelectorAll('.map i')].map("
                "cell => [cell.title, cell.offsetWidth, getComputedStyle(cell).backgroundColor])"
            )
            assert [title.rpartition(":")[0] for title, _, _ in cells] == ["a", MARKUP, "c"]
            assert all(width for _, width, _ in cells)
            assert cells[1][2] == "rgb(232, 56, 13)" != cells[0][2]
            widths = "[...document.querySelectorAll('svg')].map(one => one.getBBox().width > 300)"
            assert page.evaluate(widths) == [True] * 3


def test_the_address_still_serves_scrapers(ports):
    assert "<script" not in fetch(ports[1])
    assert float(re.search(r"\ntodpack_quota_bytes (.*)", fetch(ports[1], "/metrics"))[1]) == 80e9
    assert "todpack_keep_bytes" in fetch(ports[1], headers={"Accept": "text/plain;version=0.0.4"})


def test_the_history_thins_out_outlasts_a_restart_and_forgets_a_future(tmp_path):
    def add(history, time, sent, is_last=False):
        status = Status(role="ground", folder="", pid=0, updated=time, link_bytes=sent)
        return history.add(status, {}, is_last)

    history = ChartHistory(tmp_path)
    for time in range(0, 10 * DAY + 1, 600):
        points = add(history, time, time, is_last=time == 10 * DAY)
    assert 300 < len(points) <= 701
    assert 3 * DAY < points[0].time < 3.1 * DAY
    assert points[-1].volume == DAY
    points = add(ChartHistory(tmp_path), 10.5 * DAY, 0)
    assert points[-1].volume == pytest.approx(DAY / 2, abs=1200)
    assert max(one.time for one in add(history, 8 * DAY, 0)) == 8 * DAY

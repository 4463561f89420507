"""An uplink takes data while its kernels compile."""

import socket
import tempfile

import numpy as np

from support import TODPACK
from support.daemons import DaemonProcess, counts, until
from support.pipeline import Pole, client_of
from todpack import codec
from todpack.service import Producer


def test_an_uplink_with_no_kernels_acknowledges_reports_and_stops(site):
    spool, cache, data = site.folder / "spool", site.folder / "kernels", counts(2, 2000)
    flags = ("--ingest", site.ingest, "--ground", site.link, "--spool", spool)
    with (
        tempfile.TemporaryDirectory() as short,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        systemd.bind(f"{short}/notify")
        systemd.settimeout(120)
        env = {"NUMBA_CACHE_DIR": str(cache), "NOTIFY_SOCKET": f"{short}/notify"}
        uplink = DaemonProcess(spool, [*TODPACK, "uplink", *flags, "--frame-samples", 64], env)
        site.daemons.append(uplink)
        assert [systemd.recv(64) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
    with Producer(site.ingest, "w1", 100, timeout=120) as producer:
        for block in np.hsplit(data, 4):
            producer.send(block)
            producer.flush()
    until(lambda: uplink.status.journal_bytes > data.nbytes)
    log = uplink.stop().log
    assert "uplink is ready" in log
    assert "is compiling" in log
    assert "are compiled" not in log
    blocks = codec.Decoder().decode(Pole(spool).pack().content())
    np.testing.assert_array_equal(np.hstack([block.data for block in blocks]), data)


def test_a_pickup_folder_that_is_out_of_reach_stops_only_an_unused_spool(site):
    carrier = site.folder / "carrier"
    carrier.write_text("in the way")
    uplink = site.uplink("--lossless", "--pickup", carrier / "pickup")
    assert uplink.process.wait(120) != 0
    Pole(uplink.folder).drain(client_of(counts(2, 10), 10))
    uplink.start().ready()
    assert "carrier" in until(lambda: uplink.status.alarms.get("disk"))
    carrier.unlink()
    until(lambda: not uplink.status.alarms)
    assert (carrier / "pickup").is_dir()

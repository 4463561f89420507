"""The commands and settings in docker/, run as processes, with only paths and addresses moved."""

import configparser
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import urllib.parse
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import yaml
import zmq

from support import ROOT, TODPACK
from support.daemons import DaemonProcess, counts, free_port, until
from todpack.service import Producer, Subscriber

DOCKER = ROOT / "docker"
COMPOSE = yaml.safe_load((DOCKER / "compose.yaml").read_text())
ROLES = {"pole": ("uplink", "spool"), "ground": ("ground", "archive")}

needs_prometheus = pytest.mark.skipif(
    not (shutil.which("prometheus") and shutil.which("promtool")),
    reason="needs prometheus and promtool: apt-get install prometheus",
)


class Machines:
    """Each machine is a folder, and each port a free one on loopback."""

    def __init__(self, site):
        self.site = site
        self.ports = {port: str(free_port()) for port in ("5555", "5556", "5557", "9101", "9102")}
        self.keys = site.folder / "keys"
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        script = DOCKER / "make-keys.sh"
        subprocess.run([script], cwd=site.folder, env={**os.environ, "PATH": path}, check=True)

    def moved(self, machine, text):
        text = re.sub(r"\$\{\w+:-(.*?)\}", r"\1", str(text))
        text = re.sub(r"\b(555[567]|910[12])\b", lambda port: self.ports[port[0]], text)
        text = text.replace("0.0.0.0", "127.0.0.1").replace("//ground:", "//127.0.0.1:")
        return re.sub(r"/(etc|var/lib)/todpack", rf"{self.site.folder / machine}\g<0>", text)

    def mount(self, machine, source, target):
        target = Path(self.moved(machine, target))
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.startswith("./keys"):
            shutil.copytree(self.site.folder / source, target)
        else:
            target.write_text(self.moved(machine, (DOCKER / source).read_text()))

    def start(self, machine, arguments, environment):
        folder = Path(self.moved(machine, f"/var/lib/todpack/{ROLES[machine][1]}"))
        folder.parent.mkdir(parents=True, exist_ok=True)
        command = [*TODPACK, *(self.moved(machine, word) for word in arguments)]
        self.site.daemons.append(DaemonProcess(folder, command, environment))
        return self.site.daemons[-1]

    def check_delivery(self):
        for daemon in self.site.daemons:
            daemon.ready()
        ingest, publish = (f"tcp://127.0.0.1:{self.ports[port]}" for port in ("5555", "5557"))
        daq, analyst, data = self.keys / "daq", self.keys / "analyst", counts(2, 100)
        reading = {"key": analyst / "analyst.key_secret", "server_key": analyst / "ground.key"}
        writing = {"key": daq / "daq.key_secret", "server_key": daq / "pole.key"}
        with Subscriber(publish, **reading) as subscriber:
            with Producer(ingest, "housekeeping", 1, timeout=60, **writing) as producer:
                producer.send(data)
            np.testing.assert_array_equal(subscriber.receive(60).data, data)


def test_the_compose_file(site):
    dockerfile = (DOCKER / "Dockerfile").read_text()
    assert json.loads(re.search(r"^ENTRYPOINT (.*)", dockerfile, re.MULTILINE)[1]) == ["todpack"]
    assert int(re.search(r"^USER (\d+)", dockerfile, re.MULTILINE)[1]) > 0
    machines, checks = Machines(site), []
    for name, service in COMPOSE["services"].items():
        for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
            if source not in COMPOSE["volumes"]:
                machines.mount(name, source, target)
        environment = {k: machines.moved(name, v) for k, v in service["environment"].items()}
        machines.start(name, service["command"], environment)
        words = service["healthcheck"]["test"]
        assert words[:2] == ["CMD", "todpack"]
        checks.append([*TODPACK, *(machines.moved(name, word) for word in words[2:])])
    machines.check_delivery()
    assert [subprocess.run(check).returncode for check in checks] == [0, 0]
    site.daemons[0].kill()
    assert subprocess.run(checks[0]).returncode == 1


def test_the_systemd_units(site):
    machines = Machines(site)
    with (
        tempfile.TemporaryDirectory() as short,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        systemd.bind(f"{short}/notify")
        systemd.settimeout(120)
        for machine, (role, _) in ROLES.items():
            unit = configparser.ConfigParser()
            unit.read(DOCKER / f"todpack-{role}.service")
            program, *arguments = shlex.split(unit["Service"]["ExecStart"])
            assert (Path(program).name, unit["Service"]["Type"]) == ("todpack", "notify")
            machines.mount(machine, f"./{role}.toml", f"/etc/todpack/{role}.toml")
            machines.mount(machine, f"./keys/{machine}", "/etc/todpack/keys")
            machines.start(machine, arguments, {"NOTIFY_SOCKET": f"{short}/notify"})
            until(lambda: systemd.recv(64) == b"READY=1", 300)
        assert systemd.recv(64) == b"WATCHDOG=1"
        machines.check_delivery()
    for daemon in site.daemons:
        daemon.stop()


@pytest.mark.skipif(
    not shutil.which("systemd-analyze"), reason="needs systemd-analyze: install systemd"
)
def test_systemd_understands_the_units(tmp_path):
    for unit in DOCKER.glob("*.service"):
        text = unit.read_text().replace("/opt/todpack/bin/todpack", sys.executable)
        (tmp_path / unit.name).write_text(text)
    command = ["systemd-analyze", "verify", *tmp_path.iterdir()]
    result = subprocess.run(command, capture_output=True, text=True)
    assert "todpack-" not in result.stderr.replace(str(tmp_path), "")


def test_containers_get_the_tcp_buffers_that_hosts_get():
    lines = (DOCKER / "90-todpack.conf").read_text().splitlines()
    buffers = dict(line.split(" = ") for line in lines if re.match(r"net\S+mem ", line))
    assert sorted(buffers) == ["net.ipv4.tcp_rmem", "net.ipv4.tcp_wmem"]
    assert [service["sysctls"] for service in COMPOSE["services"].values()] == [buffers] * 2


@needs_prometheus
def test_the_alert_rules():
    tests = yaml.safe_load((DOCKER / "alerts.test.yml").read_text())["tests"]
    cases = [case for test in tests for case in test["alert_rule_test"] if "exp_alerts" in case]
    assert {case["alertname"] for case in cases} == {rule["alert"] for rule in alert_rules()}
    subprocess.run(["promtool", "test", "rules", DOCKER / "alerts.test.yml"], check=True)


def alert_rules():
    return yaml.safe_load((DOCKER / "alerts.yml").read_text())["groups"][0]["rules"]


@needs_prometheus
def test_prometheus_scrapes_the_daemons_and_alerts(site):
    port, ports = free_port(), {"9101": free_port(), "9102": free_port()}
    daemons = site.ground("--metrics", ports["9102"]), site.uplink("--metrics", ports["9101"])
    settings = (DOCKER / "prometheus.yml").read_text().replace(": 1m", ": 200ms")
    settings = re.sub(r":(910[12])", lambda m: f":{ports[m[1]]}", settings)
    (site.folder / "prometheus.yml").write_text(settings)
    shutil.copy(DOCKER / "alerts.yml", site.folder)
    command = [
        "prometheus",
        "--config.file=prometheus.yml",
        # Debian's default is a system folder, in which an earlier run's alerts would live on.
        "--storage.tsdb.path=data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    site.daemons.append(DaemonProcess(site.folder / "prometheus", command, cwd=site.folder))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(path):
        try:
            with opener.open(f"http://127.0.0.1:{port}/api/v1/{path}", timeout=30) as reply:
                return json.load(reply)["data"]
        except OSError:  # It is still starting.
            return {}

    def alerts(state):
        found = [one["labels"] for one in ask("alerts")["alerts"] if one["state"] == state]
        return {(one["alertname"], one["job"], one.get("alarm")) for one in found}

    for daemon in daemons:
        daemon.ready()
    with Producer(site.ingest, "w1", 100, timeout=60) as producer:
        producer.send(counts(2, 100))
    # A rule that names a metric or a job which does not exist would never fire.
    rules = " ".join(rule["expr"] for rule in alert_rules())
    for selector in set(re.findall(r"\b(?:todpack_\w+|up\b)(?:\{.*?\})?", rules)):
        until(lambda s=selector: ask(f"query?query={urllib.parse.quote(s)}").get("result"))
    assert alerts("firing") == set()

    with zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.connect(site.link)
        stranger.send(b"not a message of the link")
        until(lambda: alerts("firing") == {("TodpackAlarm", "todpack-ground", "refused")})
    until(lambda: ("TodpackDown", "todpack-uplink", None) not in alerts("pending"))
    daemons[1].kill()
    until(lambda: ("TodpackDown", "todpack-uplink", None) in alerts("pending"))

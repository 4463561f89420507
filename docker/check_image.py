"""Build the image, run both daemons from it as compose.yaml does, and carry data to the archive.

Run `make image` as root, on Debian with `apt-get install buildah debootstrap`. It needs no Docker
engine and no image registry: Debian's own Python stands in for the base image. The daemons run in
a network namespace of their own.
"""

import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import yaml

DOCKER = Path(__file__).resolve().parent
ROOT = DOCKER.parent
USER = 10001

PRODUCE = """
import numpy as np
from todpack.service import Producer

data = np.random.default_rng(0).normal(size=(32, 5000)).astype("float32")
keys = {"key": "/keys/daq.key_secret", "server_key": "/keys/pole.key"}
for stream in ("housekeeping", "wafer1"):
    with Producer("tcp://127.0.0.1:5555", stream, 152.6, timeout=300, **keys) as producer:
        producer.send(data)
"""
COMPARE = """
import numpy as np

data = np.random.default_rng(0).normal(size=(32, 5000)).astype("float32")
assert np.array_equal(np.load("housekeeping.npy"), data)
error = np.std(np.load("wafer1.npy") - data)
print(f"the lossless stream is exact, and the 3-bit stream has an rms error of {error:.3f} σ")
assert 0.15 < error < 0.22
"""


def run(*command: object, cwd: Path | None = None) -> str:
    words = list(map(str, command))
    return subprocess.run(words, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def buildah(folder: Path) -> list[str]:
    """The command, with a store of its own that needs no overlay file system."""
    store = ["--root", f"{folder}/store", "--runroot", f"{folder}/run"]
    return ["buildah", "--storage-driver", "vfs", *store]


def make_base(folder: Path) -> None:
    """Python, pip and every wheel that the build needs, under the name of the Dockerfile's base."""
    name = re.findall(r"^FROM (\S+)", (DOCKER / "Dockerfile").read_text(), re.MULTILINE)[0]
    container = run(*buildah(folder), "from", "scratch").strip()
    root = run(*buildah(folder), "mount", container).strip()
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    run("debootstrap", "--variant=minbase", "--include=python3,python3-pip", suite, root)
    version = run("chroot", root, "/usr/bin/python3", "--version").split()[1]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    run(
        *(sys.executable, "-m", "pip", "download", "--only-binary=:all:"),
        *("--python-version", version, "--dest", f"{root}/wheels"),
        *("--constraint", ROOT / "constraints.txt"),
        *project["build-system"]["requires"],
        *project["project"]["dependencies"],
    )
    pip = "[global]\nno-index = true\nfind-links = /wheels\nbreak-system-packages = true\n"
    Path(root, "etc/pip.conf").write_text(pip)
    run(*buildah(folder), "commit", "--quiet", "--rm", container, name)


class Image:
    def __init__(self, folder: Path) -> None:
        self._buildah = buildah(folder)
        options = ["--isolation", "chroot", "--pull-never", "--format", "docker"]
        run(*self._buildah, "bud", *options, "-f", DOCKER / "Dockerfile", "-t", "todpack", ROOT)
        config = json.loads(run(*self._buildah, "inspect", "todpack"))["OCIv1"]["config"]
        self.entrypoint: list[str] = config["Entrypoint"]
        self._container = run(*self._buildah, "from", "--pull-never", "todpack").strip()
        # Some runs of buildah would mount the image's own volume over the one that is asked for.
        for volume in config["Volumes"]:
            run(*self._buildah, "config", f"--volume={volume}-", self._container)

    def shell(self, volumes: list[str], environment: dict[str, str]) -> list[str]:
        """What goes before a command to run it in the image, as the image's user."""
        options = [f"--volume={volume}" for volume in volumes]
        options += [f"--env={name}={value}" for name, value in environment.items()]
        options += ["--isolation=chroot", "--cap-drop=all"]
        return [*self._buildah, "run", *options, self._container, "--"]


def wait_for(what: str, condition, daemons) -> None:
    deadline = time.monotonic() + 600
    while not condition():
        if time.monotonic() > deadline or any(daemon.poll() is not None for daemon in daemons):
            sys.exit(f"gave up waiting for {what}: see the daemons' log above")
        time.sleep(2)


def carry_data(folder: Path, image: Image, stack: ExitStack) -> None:
    compose = yaml.safe_load((DOCKER / "compose.yaml").read_text())
    for volume in compose["volumes"]:
        (folder / volume).mkdir()
    for settings in DOCKER.glob("*.toml"):
        shutil.copy(settings, folder)
    shutil.copy(DOCKER / "make-keys.sh", folder)
    (folder / "keys").mkdir()
    run("chown", USER, *compose["volumes"], "keys", cwd=folder)
    volumes = [f"{folder}/keys:/var/lib/todpack/keys", f"{folder}/make-keys.sh:/make-keys.sh:ro"]
    run(*image.shell(volumes, {}), "/make-keys.sh")

    shells, checks, daemons = {}, {}, []
    for name, service in compose["services"].items():
        environment = {**service["environment"], "TODPACK_UPLINK_GROUND": "tcp://127.0.0.1:5556"}
        shells[name] = image.shell([f"{folder}/{v}" for v in service["volumes"]], environment)
        checks[name] = [*shells[name], *service["healthcheck"]["test"][1:]]
        command = [*shells[name], *image.entrypoint, *service["command"]]
        daemons.append(stack.enter_context(subprocess.Popen(command, start_new_session=True)))
        stack.callback(kill, daemons[-1])

    def status(name: str) -> dict:
        result = subprocess.run([*checks[name], "--json"], capture_output=True, text=True)
        return json.loads(result.stdout) if result.returncode == 0 else {}

    def is_linked() -> bool:
        return all(status(name).get("link") == "up" for name in checks)

    def is_delivered() -> bool:
        streams = status("ground").get("streams", {}).values()
        return [stream["samples"] for stream in streams] == [32 * 5000] * 2

    wait_for("both health checks and the link", is_linked, daemons)
    run(*image.shell([f"{folder}/keys/daq:/keys:ro"], {}), "python3", "-c", PRODUCE)
    wait_for("the data", is_delivered, daemons)
    for name, daemon in zip(checks, daemons, strict=True):
        os.kill(status(name)["pid"], signal.SIGTERM)
        if daemon.wait(120):
            sys.exit(f"{name} did not stop cleanly: see its log above")
    for stream in ("housekeeping", "wafer1"):
        decompress = ["decompress", "archive", f"{stream}.npy", "--stream", stream]
        run(*shells["ground"], *image.entrypoint, *decompress)
    print(run(*shells["ground"], "python3", "-c", COMPARE), end="")


def kill(daemon: subprocess.Popen) -> None:
    if daemon.poll() is None:
        os.killpg(daemon.pid, signal.SIGKILL)


def main() -> None:
    if sys.argv[1:2] == ["--built-in"]:
        # As an exit, so that the daemons are stopped too.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
        run("ip", "link", "set", "lo", "up")
        with ExitStack() as stack:
            carry_data(Path(sys.argv[2]), Image(Path(sys.argv[2])), stack)
        return
    if sys.argv[1:] or os.geteuid() or not all(map(shutil.which, ("buildah", "debootstrap"))):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        print("making the base image", flush=True)
        make_base(Path(folder))
        print("building and running todpack's image", flush=True)
        again = ["unshare", "--net", sys.executable, __file__, "--built-in", folder]
        sys.exit(subprocess.run(again).returncode)


if __name__ == "__main__":
    main()

"""A `todpack` command as a real process, forked from one that has already loaded the kernels."""

import importlib
import multiprocessing
import os
import pkgutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path


def load_everything():
    from todpack import cli, codec

    codec.warm_up()
    for package in (cli, importlib.import_module("todpack.service")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)


class Forked:
    """What the tests use of a `subprocess.Popen`."""

    def __init__(self, arguments, log, env, cwd):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["support.preloaded"])
        self._process = context.Process(target=_run, args=(arguments, log, env, cwd), daemon=True)
        # The server does not take over sys.path, and must find this folder.
        before = os.environ.get("PYTHONPATH")
        os.environ["PYTHONPATH"] = os.pathsep.join(
            filter(None, [before, str(Path(__file__).parents[1])])
        )
        try:
            self._process.start()
        finally:
            del os.environ["PYTHONPATH"]
            os.environ.update({} if before is None else {"PYTHONPATH": before})
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("todpack", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _run(arguments, log, env, cwd):
    from todpack.cli import main

    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd or ".")
    tempfile.tempdir = None
    sys.argv[1:] = arguments
    main()

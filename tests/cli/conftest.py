import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from support import todpack
from support.daemons import endpoint, until


@pytest.fixture
def cluster(tmp_path_factory):
    """A real scheduler's address, a client of it, and its two worker processes by name."""
    distributed = pytest.importorskip("distributed")
    folder, address, private = tmp_path_factory.mktemp("dask"), endpoint(), "127.0.0.1:0"

    def dask(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--no-dashboard"]
        command += ["--dashboard-address", private]
        return subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)

    scheduler = dask("scheduler", "--host", address)
    flags = ("--no-nanny", "--nthreads", "1", "--host", "127.0.0.1", "--local-directory", ".")
    workers = {name: dask("worker", address, "--name", name, *flags) for name in "ab"}
    try:
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield address, client, workers
    finally:
        for process in (scheduler, *workers.values()):
            process.kill()
            process.wait()


@pytest.fixture
def run_losing_a_worker(cluster):
    """Runs a command on the cluster, and kills a worker that is busy with it."""
    address, client, workers = cluster
    names = {at: about["name"] for at, about in client.scheduler_info()["workers"].items()}

    def run(*arguments):
        with ThreadPoolExecutor() as pool:
            running = pool.submit(todpack, *arguments, "--scheduler", address)
            # A worker's first file keeps it busy for seconds, while it loads the kernels.
            busy = until(lambda: [at for at, tasks in client.processing().items() if tasks])
            workers[names[busy[0]]].kill()
            assert not running.done()
            result = running.result()
        assert len(client.nthreads()) == 1
        return result

    return run

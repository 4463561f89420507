"""One function over many files: here, in local processes, or on a Dask cluster."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..codec import InputError, TodpackError
from ._common.extras import needs_extra

Item = TypeVar("Item")
Value = TypeVar("Value")

_CONNECT_SECONDS = 10  # A round number: how long a wrong address keeps the user waiting.
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Failure:
    """Why the work on one item failed. It stands in the place of that item's result."""

    reason: str


@dataclass(frozen=True)
class _Guarded(Generic[Item, Value]):
    """Turns a function's exceptions into Failures. A class, so that it can be pickled."""

    function: Callable[[Item], Value]

    def __call__(self, item: Item) -> Value | Failure:
        try:
            return self.function(item)
        except (TodpackError, OSError) as error:
            return Failure(str(error))
        except Exception as error:
            # Readers raise what they like on a strange file, and the other files must go on.
            return Failure(f"{type(error).__name__}: {error}")


def run_each(
    function: Callable[[Item], Value],
    items: Sequence[Item],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Iterator[tuple[int, Value | Failure]]:
    """Yield (index of the item, its result or Failure), in the order in which they finish.

    Workers have their own current directory, so paths must be absolute. The work of a worker that
    dies is done again by another, so the function must be safe to run twice.
    """
    if jobs < 1:
        raise InputError(f"--jobs must be at least 1, not {jobs}")
    if jobs > 1 and scheduler is not None:
        raise InputError("--jobs is for this machine and --scheduler for a cluster: choose one")
    guarded = _Guarded(function)
    if scheduler is None and min(jobs, len(items)) <= 1:
        yield from enumerate(map(guarded, items))
        return
    with ExitStack() as stack:
        client = _connect(stack, min(jobs, len(items)), scheduler)
        crashed = []
        for index, result in _gather(client, guarded, dict(enumerate(items))):
            if result is _CRASHED:
                crashed.append(index)
            else:
                yield index, result
        # Dask fails every task that a dying worker held. Retry each alone, to find the cause.
        for index in crashed:
            yield from _gather(client, guarded, {index: items[index]})


_CRASHED = Failure("every worker that took it died: it crashes a reader or needs more memory")


def _distributed() -> Any:
    with needs_extra("cluster", "running on several workers"):
        import distributed

    return distributed


def _connect(stack: ExitStack, jobs: int, scheduler: str | None) -> Any:
    dask = _distributed()
    # A lost scheduler or worker comes back as a Failure, and needs no traceback besides.
    for logger in map(logging.getLogger, ("distributed", "distributed.client")):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)
    target: Any = scheduler
    if scheduler is None:
        target = stack.enter_context(
            dask.LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                # Its health pages would otherwise take a fixed port, on every interface.
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        )
    try:
        if scheduler is not None:
            # A client that is given a malformed address hangs when it is closed.
            dask.comm.resolve_address(scheduler)
        client = stack.enter_context(
            dask.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler} ({error}): "
            "give the address that `dask scheduler` printed, such as tcp://HOST:8786"
        ) from error
    if not client.nthreads():
        _log.warning("the scheduler has no workers yet: waiting for one to join")
    return client


def _gather(
    client: Any, function: Callable[[Item], Value | Failure], items: dict[int, Item]
) -> Iterator[tuple[int, Value | Failure]]:
    dask = _distributed()
    futures = client.map(function, list(items.values()), key="todpack", pure=False)
    indices = dict(zip(futures, items, strict=True))
    del futures
    for future in dask.as_completed(list(indices), loop=client.loop):
        try:
            result = future.result()
        except dask.KilledWorker:
            result = _CRASHED
        except CancelledError:
            result = Failure("the scheduler cancelled the work or went away")
        except Exception as error:
            result = Failure(f"a worker could not run it ({error}): has it this todpack installed?")
        index = indices.pop(future)
        # A result still held when its worker dies would be computed again.
        future.release()
        yield index, result

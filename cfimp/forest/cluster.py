"""Sending work to a Dask cluster, and saying why when it cannot be done."""

import importlib
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from copy import copy
from functools import partial
from typing import Any
from uuid import uuid4
from weakref import WeakKeyDictionary

from cfimp.base.errors import CfimpError
from cfimp.base.process import ignoring, one_blas_thread, warn_user
from cfimp.forest.blocks import Block, Growers, Job
from cfimp.forest.sample import Sample
from cfimp.forest.threads import wait_for
from cfimp.version import __version__

#: Seconds without any worker: between counts, until a warning, and until an error.
COUNT_EVERY, WARN_AFTER, GIVE_UP_AFTER = 1.0, 2.0, 30.0
ON_THREADS = "or leave out executor= to use this machine's threads"
Versions = dict[str, str | None]


def is_open(client: Any) -> bool:
    """Say whether a client can still take work."""
    return getattr(client, "status", "running") == "running"


class Cluster:
    """A client, and the copies of the rows that its workers hold."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._sent: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
        self._checked: set[str] = set()
        self._counted = self._last_worker = time.monotonic()
        self._warned, self._lock = False, threading.Lock()

    def threads(self) -> int:
        """Return the workers' threads, at least 1. Refuse a new worker that has another cfimp."""
        self._require_open()
        workers = self.ask(self._client.nthreads)
        if new := [address for address in workers if address not in self._checked]:
            versions = self.ask(partial(self._client.run, _version_finder(), workers=new, on_error="ignore"))
            for address, found in versions.items():
                _require_version(found["cfimp"], address)
            _warn_of_other_libraries(versions)
            self._checked.update(new)
        return max(sum(workers.values()), 1)

    def total(self, job: Job) -> "Total":
        """Send a job, and return the sum of none of its blocks."""
        rest = copy(job)
        del rest.sample
        return Total(self, self.submit(_growers, self._held(job.sample), rest))

    def caller(
        self, function: Callable[[Any, Any], Any], shared: Any, priority: int = 1
    ) -> Callable[[Any], Any]:
        """Send what some calls share, and return a function that submits one. Trees have priority 0.

        A `Sample` is sent once for trees and calls alike, and so has only its ranks.
        """
        held = self._held(shared)
        return lambda item: _Task(
            self, self.submit(_call, function, __version__, held, _Whole(item), priority=priority)
        )

    def _held(self, value: Any) -> Any:
        """Return the workers' copy. A task, unlike scattered data, is recomputed if its workers die."""
        self.threads()
        self._counted = self._last_worker = time.monotonic()
        if value not in self._sent:
            self._sent[value] = self.submit(_hold, value.ranks_only() if isinstance(value, Sample) else value)
        return self._sent[value]

    def submit(self, *call: Any, priority: int = 0) -> Any:
        """Return the Dask future of a call. Dask learns how long such tasks take by their names."""
        function = call[1] if call[0] is _call else call[0]
        name = getattr(function, "func", function).__name__.strip("_")
        with ignoring("Sending large graph"):
            return self._client.submit(*call, key=f"{name}-{uuid4().hex}", pure=False, priority=priority)

    def ask(self, request: Callable[[], Any], check: Callable[[], None] | None = None) -> Any:
        """Return the client's answer. Dask waits for ever for one that its closing has cut off."""
        answer: Future[Any] = Future()

        def relay() -> None:
            try:
                answer.set_result(request())
            except BaseException as error:
                answer.set_exception(error)

        self._require_open()
        threading.Thread(target=relay, daemon=True).start()
        return wait_for(answer, check or self._require_open)

    def check(self) -> None:
        """Raise an error if the client has closed, or has long had no worker and expects none."""
        self._require_open()
        if (now := time.monotonic()) - self._counted < COUNT_EVERY:
            return
        self._counted = now
        if self.ask(self._client.nthreads):
            self._last_worker = now
        elif now - self._last_worker > GIVE_UP_AFTER and not self._expects_workers():
            raise CfimpError(
                f"The Dask cluster has had no workers for {GIVE_UP_AFTER:g} seconds. Start some, and call "
                f"client.wait_for_workers(1) before the fit; {ON_THREADS}."
            )
        elif now - self._last_worker > WARN_AFTER and not self._warned:
            self._warned = True
            warnings.warn("The Dask cluster has no workers. Waiting for one.", stacklevel=1)

    def _expects_workers(self) -> bool:
        """A cluster that is known only by its scheduler's address does not say, so it may."""
        return bool(getattr(self._client.cluster, "plan", True))

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Replace Dask's errors about a lost connection or worker with one that says what to do."""
        try:
            yield
        except (CfimpError, MemoryError, Warning):
            raise
        except Exception as error:
            of_dask = type(error).__module__.startswith("distributed") or isinstance(
                error, CancelledError | OSError
            )
            if is_open(self._client) and not of_dask:
                raise
            raise CfimpError(
                f"The Dask cluster could not finish the fit ({type(error).__name__}: {error}). The client "
                f"was closed, or its scheduler or workers were lost. Connect again, {ON_THREADS}."
            ) from error

    def _require_open(self) -> None:
        if not is_open(self._client):
            raise CfimpError(
                f"The Dask client is closed, or has lost its scheduler. Connect again, {ON_THREADS}."
            )


class Total:
    """A job's blocks, added up on the workers in the order in which they are given."""

    def __init__(self, cluster: Cluster, growers: Any) -> None:
        self._cluster, self._growers = cluster, growers
        self._sum: Any = None

    def add(self, trees: range) -> "_Task":
        """Grow and add a block. Return a task that ends when that is done, and brings nothing back."""
        submit = self._cluster.submit
        block = submit(_call, Growers.grow, __version__, self._growers, trees)
        self._sum = block if self._sum is None else submit(_added, self._sum, block, priority=2)
        return _Task(self._cluster, self._sum, fetched=False)

    def read(self, reader: Callable[[Block], Any]) -> Any:
        """Fetch what a function makes of the sum."""
        return _Task(self._cluster, self._cluster.submit(reader, self._sum, priority=2)).result()


class _Task:
    """A Dask future whose calls end, also if its client closes or loses all its workers during one."""

    def __init__(self, cluster: Cluster, future: Any, fetched: bool = True) -> None:
        self._cluster, self._future, self._fetched = cluster, future, fetched
        self.add_done_callback, self.cancel = future.add_done_callback, partial(cluster.ask, future.cancel)

    def result(self) -> Any:
        if self._fetched or self._future.status in ("error", "cancelled"):
            return self._cluster.ask(self._future.result, self._cluster.check)
        return None


def _version_finder() -> Callable[[], Versions]:
    """Return a function that is sent whole, so that it runs on a worker with any cfimp or none."""

    def find() -> Versions:
        found: Versions = dict.fromkeys(("cfimp", "numpy", "scipy"))
        for name in found:
            with suppress(ImportError):
                found[name] = importlib.import_module(name).__version__
        return found

    return find


def _warn_of_other_libraries(workers: dict[str, Versions]) -> None:
    ours = _version_finder()()
    others = {(name, found[name]) for found in workers.values() for name in ours if found[name] != ours[name]}
    if others:
        named = "; ".join(
            sorted(f"{name} {found}, where the client has {ours[name]}" for name, found in others)
        )
        warn_user(
            f"Some Dask workers have {named}. Results can then differ slightly from run to run, and from "
            "those on threads. Install the same versions on every worker."
        )


def _require_version(found: str | None, worker: str, wanted: str = __version__) -> None:
    if found != wanted:
        raise CfimpError(
            f"The Dask worker {worker} has {f'cfimp {found}' if found else 'no cfimp'}, but the client has "
            f"version {wanted}. Results could differ, so install the same version on every worker."
        )


class _Whole:
    """An argument that Dask must not look into: it would take a text for the name of a task."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _hold(part: Any) -> Any:
    return part


def _call(function: Callable[..., Any], version: str, *arguments: Any) -> Any:
    _require_version(__version__, "that joined during the fit", version)
    with one_blas_thread():
        return function(*(item.value if isinstance(item, _Whole) else item for item in arguments))


def _growers(sample: Sample, rest: Job) -> Growers:
    job = copy(rest)
    job.sample = sample
    return Growers(job)


def _added(total: Block, block: Block) -> Block:
    return total.plus(block)  # not in place: after a failure Dask may run this again

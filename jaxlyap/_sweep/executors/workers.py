"""What the schedule needs of those who do its jobs."""

from concurrent.futures import Future
from typing import Protocol

from ..._backend.limits import bytes_in
from ..kernel import Job, Outcome


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many jobs run side by side, as far as is known."""

    @property
    def most(self) -> int:
        """How many there may come to be."""

    @property
    def places(self) -> int:
        """How many jobs to have handed out."""

    @property
    def seconds(self) -> float:
        """A job should last this long."""

    def submit(self, job: Job) -> Future[Outcome]: ...


def seconds_afar(workers: int) -> float:
    """Return how long a job in another process should last, so that at most 40 end in a second.

    The client and Dask's scheduler spend under 10 ms on each, so they then use under 40 % of a
    core.
    """
    return max(1.0, workers / 40)


def worth_sending(job: Job) -> Job:
    """A large state travels at every pause, so it gets the time to earn that."""
    size = bytes_in(job.pause.arrays) if job.pause else 0
    return job._replace(seconds=max(job.seconds, size / 1e7))

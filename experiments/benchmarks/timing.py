"""Timing, and the table that the benchmarks print."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

misses: list[str] = []


class Job(NamedTuple):
    run: Callable[[], Any]
    steps: float
    """Steps times orbits in one run."""


def seconds(run: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - started


def race(jobs: dict[str, Job], rounds: int = 5) -> dict[str, float]:
    """The best ns per step of each job. They take turns, so a busy spell slows all alike."""
    for job in jobs.values():
        seconds(job.run)
    laps = [{name: seconds(job.run) for name, job in jobs.items()} for _ in range(rounds)]
    return {name: min(lap[name] for lap in laps) / job.steps * 1e9 for name, job in jobs.items()}


def verdict(case: str, value: float, least: float | None, most: float | None = None) -> str:
    if least is None and most is None:
        return ""
    met = (least is None or value >= least) and (most is None or value <= most)
    if not met:
        misses.append(case)
    bound = f">= {least:g}" if most is None else f"<= {most:g}"
    return f"target {bound}: {'met' if met else 'MISSED'}"


def compare(case: str, times: dict[str, float], least: float | None = None) -> None:
    """Print a row: our speed-up over the fastest of the peers."""
    peers = {name: value for name, value in times.items() if name != "jaxlyap"}
    ratio = min(peers.values()) / times["jaxlyap"]
    listed = ", ".join(f"{name} {value:,.1f}" for name, value in times.items())
    row(case, f"{ratio:.2f}x", f"ns/step: {listed}", verdict(case, ratio, least))


def row(case: str, figure: str, detail: str = "", outcome: str = "") -> None:
    print(f"| {case} | {figure} | {detail} | {outcome} |", flush=True)

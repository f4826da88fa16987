import json
import os

import jax
import pytest

from jaxlyap._cli import cache

from ..reference import python

NOTES_ITS_COMPILING = """
import json, sys, jax
from jaxlyap._cli.main import main
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
assert main(sys.argv[1:]) == 0
print(json.dumps([events.count("cache_hits"), events.count("cache_misses")]))
"""


@pytest.fixture(autouse=True)
def without_the_tests_own_cache(monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")


def command(*words, **environment):
    done = python(NOTES_ITS_COMPILING, "spectrum", "logistic", *words, **environment)
    assert done.stderr == ""
    *printed, counts = done.stdout.splitlines()
    return printed, *json.loads(counts)


@pytest.mark.slow
@pytest.mark.lowest
def test_a_second_command_raises_no_alarm(tmp_path):
    first, second = (command("--steps", "100", XDG_CACHE_HOME=str(tmp_path)) for _ in range(2))
    assert first[0] == second[0]


@pytest.mark.slow
@pytest.mark.lowest
@pytest.mark.skipif(jax.__version_info__ < (0, 10, 2), reason="nothing is kept with an older jax")
def test_the_command_keeps_its_programs_for_the_next(tmp_path):
    home = {"XDG_CACHE_HOME": str(tmp_path)}
    plain, *_ = command("r=3.9", "--steps", "5000", "--no-cache", **home)
    assert not list(tmp_path.iterdir())
    _, hits, misses = command("r=3.7", "--steps", "100", **home)
    assert hits == 0 < misses
    assert command("r=3.9", "--steps", "5000", **home) == (plain, misses, 0)
    for entry in tmp_path.glob("jaxlyap/*/*-cache"):  # As a full disk would leave them.
        entry.write_bytes(entry.read_bytes()[:99])
    assert command("r=3.9", "--steps", "5000", **home) == (plain, 0, misses)
    assert command("r=3.9", "--steps", "5000", **home) == (plain, misses, 0)


@pytest.mark.slow
def test_the_command_uses_a_folder_that_jax_was_given(tmp_path):
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs")}
    theirs |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0", "XDG_CACHE_HOME": str(tmp_path)}
    assert command("--steps", "100", **theirs)[2] > 0
    assert [path.name for path in tmp_path.iterdir()] == ["theirs"]


def test_the_commands_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    paths = [tmp_path / name for name in ("a/old-cache", "b/new-cache", "a/newest-cache", "a/mine")]
    for age, path in zip((1, 2, 3, 0), paths, strict=True):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(100))
        os.utime(path, (age, age))
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    cache._trim(tmp_path)
    assert [path.exists() for path in paths] == [False, True, True, True]


def test_unlike_processors_get_folders_of_their_own(tmp_path, monkeypatch):
    def folder(flags, speed):
        (tmp_path / "cpuinfo").write_text(f"cpu MHz : {speed}\nflags : {flags}\n")
        return cache._processor()

    monkeypatch.setattr(cache, "_PROCESSORS", tmp_path / "cpuinfo")
    assert folder("avx2", 2000) == folder("avx2", 3000) != folder("avx2 avx512f", 2000)

"""The disk cache of kernels and compiled models, tried on tiny functions."""

import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

from mmlr_bayes._helpers import cache, jit
from tests.support.marks import slow


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "tiny.py").write_text("def triple(x):\n    return 3 * x + 1234.5\n")
    return tmp_path


def fresh(folder):
    """A function that has not been compiled, as a later process would have it."""
    names, path = {"__name__": __name__}, folder / "tiny.py"
    exec(compile(path.read_text(), path, "exec"), names)
    return names["triple"]


def entries(folder):
    return sorted((folder / "cache").rglob("*.*"))


def kernel_was_compiled(folder):
    function = jit.kernel(fresh(folder))
    assert function(2.0) == 1240.5
    return not function.stats.cache_hits


def symbol_was_compiled(folder):
    function = jit.c_function(fresh(folder), numba.float64(numba.float64))
    assert function.ctypes(2.0) == 1240.5
    return not function.cache_hits


def model_was_compiled(folder, key="a"):
    made = []
    function = jit.cached_by_key(key, lambda: made.append(key) or fresh(folder), (1.0,))
    assert function(2.0) == 1240.5
    return bool(made)


@pytest.mark.parametrize("compiled", [kernel_was_compiled, symbol_was_compiled, model_was_compiled])
def test_damage_costs_one_compile(folder, compiled):
    assert compiled(folder)
    (path,) = entries(folder)
    constant = bytes.fromhex("4a9340")  # The end of 1234.5, whose change would still unpickle.
    for damage in (
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole.replace(constant, bytes.fromhex("4b9340")),
    ):
        path.write_bytes(damage(path.read_bytes()))
        assert [compiled(folder), compiled(folder)] == [True, False]


def test_one_entry_is_not_taken_for_another(folder):
    assert model_was_compiled(folder, "a")
    (first,) = entries(folder)
    assert model_was_compiled(folder, "b")
    (second,) = set(entries(folder)) - {first}
    second.write_bytes(first.read_bytes())
    assert model_was_compiled(folder, "b")


def test_a_full_disk_costs_nothing_but_the_cache(folder, monkeypatch):
    def fill(path, content):
        path.touch()
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert kernel_was_compiled(folder)
    assert entries(folder) == []


@pytest.mark.parametrize("part", ["__init__", "_index_key"])
def test_a_change_in_numbas_internals_is_reported(folder, monkeypatch, part):
    def changed(self, function):
        self._cache_path = str(folder)

    monkeypatch.setattr(numba.core.caching.Cache, part, changed)
    monkeypatch.setattr(cache._cache_class(), "save_overload", lambda *_: None)
    with pytest.warns(RuntimeWarning, match="cannot use its disk cache"):
        assert kernel_was_compiled(folder)


def test_writers_at_once_lose_nothing_and_mix_nothing_up(folder):
    """They share nothing but the folder, so threads stand for processes."""

    def write(key):
        files = cache._Entries(folder, test_damage_costs_one_compile, "0" * 12)
        files.save(key, [key] * 10_000)
        return files.load(key)

    keys = list(range(8)) * 10
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(write, keys)) == [[key] * 10_000 for key in keys]
    assert len(list(folder.glob("*.bin"))) == 8


def test_other_editions_go_and_other_peoples_files_stay(folder, monkeypatch):
    kernel_was_compiled(folder)
    (old,) = entries(folder)
    ours = [f"tiny.triple_{'a' * 12}-1.py311.{end}" for end in ("nbi", "1.nbc")]
    ours += [old.with_suffix(f".{'b' * 32}.bin").name]
    theirs = ["tiny.cpython-311.pyc", "tiny.triple-1.py311.nbi", "mmlr_bayes-notes.bin"]
    theirs += [f"other.triple_{'a' * 12}-1.py311.nbi", f"{old.name}.copy"]
    for name in ours + theirs:
        old.with_name(name).touch()
    monkeypatch.setattr(jit, "KERNEL_HASH", "0" * 12)
    assert kernel_was_compiled(folder)
    (new,) = {path.name for path in entries(folder)} - set(theirs)
    assert new.startswith("mmlr_bayes-000000000000-")
    assert all(old.with_name(name).exists() for name in theirs)


def test_the_forms_that_were_used_longest_ago_go(folder, monkeypatch):
    for key in "ab":
        model_was_compiled(folder, key)
    for path in entries(folder):
        os.utime(path, (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", sum(p.stat().st_size for p in entries(folder)) - 1)
    assert [model_was_compiled(folder, key) for key in "acab"] == [False, True, False, True]


TWO_FORMS = """
import os
from functools import partial
import numpy as np, pytensor.tensor as pt
from mmlr_bayes._helpers.jit import cached_by_key
from mmlr_bayes.bayes.samplers.whitened import _to_numba

x, at = pt.dvector("x"), np.ones(2)
# They are alike in all but one function, and too large to be inlined away.
forms = {name: (f(x) * x.sum()).sum() for name, f in (("a", pt.sin), ("b", pt.sinh))}
for name, logp in forms.items():
    if not os.fork():  # Both children start from one state of numba's counter of names.
        cached_by_key(name, partial(_to_numba, logp, [x], [x]), (at,))
        os._exit(0)
    os.wait()
print(*(cached_by_key(name, None, (at,))(at)[0] for name in forms))
"""


@slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="Forks make the collision certain.")
def test_forms_that_different_processes_compiled_keep_their_own_code(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", TWO_FORMS], env=env, capture_output=True)
    values = list(map(float, done.stdout.split()))
    assert values == pytest.approx([4 * math.sin(1), 4 * math.sinh(1)]), done.stderr.decode()


def test_numbas_internals_may_move_altogether(folder, monkeypatch):
    monkeypatch.setattr(cache, "_cache_class", cache._cache_class.__wrapped__)
    monkeypatch.delattr(numba.core.serialize, "dumps")
    with pytest.warns(RuntimeWarning, match="cannot use its disk cache"):
        jit.kernel(fresh(folder))
    monkeypatch.delattr(numba.core.caching, "FunctionCache")
    with pytest.warns(RuntimeWarning, match="FunctionCache"):
        jit.kernel(fresh(folder))

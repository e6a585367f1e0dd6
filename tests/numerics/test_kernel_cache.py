"""Machine code on disk is never stale, never fatal, and safe among many jobs."""

import importlib
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.core import compiler, cpu, dispatcher, serialize
from workflow_runner import ROOT

from qmle import disk_cache
from qmle.notices import notify_once
from qmle.numerics import kernel_cache, pixel_pairs, simd
from qmle.numerics.kernel_cache import code_digest

CALLEE = """
from qmle.numerics.jit import helper
OFFSET = {offset}
@helper
def shifted(x):
    return x {sign} OFFSET
"""
CALLER = """
from qmle.numerics.jit import kernel
from toy import callee
@kernel
def twice(x):
    return 2 * callee.shifted(x)
"""


@pytest.fixture
def new_job(tmp_path, monkeypatch):
    """Gives a small kernel as a new process would find it, with its cache in tmp_path/cache."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy/caller.py").write_text(CALLER)

    def start(offset=1, sign="+"):
        (tmp_path / "toy/callee.py").write_text(CALLEE.format(offset=offset, sign=sign))
        for name in ("toy", "toy.caller", "toy.callee"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        notify_once.cache_clear()
        return importlib.import_module("toy.caller").twice

    return start


def test_only_the_first_run_compiles_and_says_so(new_job, capsys):
    assert new_job()(3) == 8
    assert capsys.readouterr().err.count("compiling") == 1
    second = new_job()
    assert second(3) == 8
    assert not second.stats.cache_misses
    assert capsys.readouterr().err == ""


def test_an_edit_to_a_callee_or_its_constant_takes_effect(new_job):
    assert [new_job()(3), new_job(offset=2)(3), new_job(sign="-")(3)] == [8, 10, 4]


def test_an_edit_to_an_intrinsic_changes_its_callers_digest(monkeypatch):
    before = code_digest(pixel_pairs._bin_pairs.py_func)
    monkeypatch.setattr(simd._Vectors, "multiply_add", lambda self, a, b, c: c)
    assert code_digest(pixel_pairs._bin_pairs.py_func) != before


def test_cold_jobs_with_different_signatures_keep_their_own_code(new_job):
    first, second = new_job(), new_job()
    assert (first(3), second(0.25)) == (8, 2.5)
    third = new_job()
    assert (third(3), third(0.25)) == (8, 2.5)
    assert not third.stats.cache_misses


def test_a_reader_among_a_hundred_writers_sees_a_whole_file(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    contents = [bytes([n]) * 100_000 for n in range(100)]

    def write_then_read(content):
        disk_cache.store("one.kernel", content)
        return disk_cache.load("one.kernel")

    with ThreadPoolExecutor(len(contents)) as pool:
        assert set(pool.map(write_then_read, contents)) <= set(contents)
    assert [file.name for file in (tmp_path / "qmle").iterdir()] == ["one.kernel"]


def test_a_damaged_file_is_replaced(new_job, tmp_path):
    new_job()(3)
    (file,) = (tmp_path / "cache/qmle").iterdir()
    file.write_bytes(file.read_bytes()[:-100] + bytes(100))
    assert new_job()(3) == 8
    healed = new_job()
    assert healed(3) == 8
    assert not healed.stats.cache_misses


def test_kernels_run_where_nothing_can_be_written(new_job, tmp_path, capsys):
    (tmp_path / "cache").write_text("A file in the folder's place stops even the superuser.")
    assert new_job()(np.int64(3)) == 8
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def without_a_cache_attribute(monkeypatch):
    """As if numba kept a function's cache under another name."""
    njit = numba.njit

    class Renamed:
        def __init__(self, compiled):
            self.compiled = compiled

        def __call__(self, *arguments):
            return self.compiled(*arguments)

    def renaming_njit(**options):
        is_helper = "no_cpython_wrapper" in options
        return njit(**options) if is_helper else lambda function: Renamed(njit(**options)(function))

    monkeypatch.setattr(numba, "njit", renaming_njit)


def with_a_further_argument(monkeypatch):
    """As if numba handed its cache one more argument, and asked one more thing of it."""
    compile_ = dispatcher.Dispatcher.compile

    def compile_anew(self, signature):
        self._cache.enable()
        assert self._cache.load_overload(signature, self.targetctx, "more") is None
        return compile_(self, signature)

    monkeypatch.setattr(dispatcher.Dispatcher, "compile", compile_anew)
    monkeypatch.setattr("numba.core.caching.NullCache.load_overload", lambda *_: None)


def without_private_options(monkeypatch):
    for owner in cpu.CPUTargetOptions.__mro__:
        for name in {"_nrt", "no_cfunc_wrapper", "no_cpython_wrapper"} & vars(owner).keys():
            monkeypatch.delattr(owner, name)


NEXT_NUMBAS = {
    "no _rebuild": lambda monkeypatch: monkeypatch.delattr(compiler.CompileResult, "_rebuild"),
    "no _reduce": lambda monkeypatch: monkeypatch.delattr(compiler.CompileResult, "_reduce"),
    "no module serialize": lambda monkeypatch: monkeypatch.setitem(sys.modules, serialize.__name__, None),
    "no _cache": without_a_cache_attribute,
    "another call": with_a_further_argument,
    "no private options": without_private_options,
}


@pytest.mark.parametrize("change", NEXT_NUMBAS.values(), ids=NEXT_NUMBAS)
def test_kernels_compile_and_say_so_if_numbas_private_parts_have_moved(new_job, monkeypatch, capsys, change):
    new_job(offset=2)(3)  # Numba sets itself up at its first compilation.
    change(monkeypatch)
    assert new_job()(3) == 8
    capsys.readouterr()
    second = new_job()
    assert (second(3), second(0.25)) == (8, 2.5)
    assert (
        capsys.readouterr().err.count(f"cannot keep its compiled kernels with numba {numba.__version__}") == 1
    )


def test_the_advice_names_the_numba_that_is_tested():
    assert f"\nnumba=={kernel_cache._TRIED_NUMBA}." in (ROOT / "requirements.lock").read_text()

"""A compiled loop gives its result whatever has happened to the cache of its machine code."""

import errno
import importlib.util
import sys
from pathlib import Path

import pytest
from numba.core.caching import IndexDataCacheFile

SOURCE = "from dpblocks.theory.jit import compiled\n\n@compiled\ndef scaled(x):\n    return {} * x\n"


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Loads the function anew, as another process would."""
    path = tmp_path / "loop.py"
    path.write_text(SOURCE.format(2))

    def load():
        spec = importlib.util.spec_from_file_location("loop", path)
        monkeypatch.setitem(sys.modules, "loop", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.scaled

    return load


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda raw: b"", lambda raw: raw[:40], lambda raw: b"no pickle"])
def test_a_damaged_cache_is_replaced(fresh, suffix, damage):
    first = fresh()
    assert first(1.5) == 3
    (path,) = Path(first.stats.cache_path).glob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert (second := fresh())(1.5) == 3 and not second.stats.cache_hits
    assert (third := fresh())(1.5) == 3 and third.stats.cache_hits


@pytest.mark.parametrize("write", ["_save_index", "_save_data"])
def test_a_cache_that_cannot_be_written_leaves_no_stale_code(fresh, tmp_path, monkeypatch, write):
    def refuse(*_):
        raise OSError(errno.EFBIG, "File too large")

    assert fresh()(1.5) == 3
    (tmp_path / "loop.py").write_text(SOURCE.format(20))
    monkeypatch.setattr(IndexDataCacheFile, write, refuse)
    assert [fresh()(1.5) for _ in range(2)] == [30, 30]

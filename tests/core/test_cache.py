import pytest

from epidsl import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIDSL_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_a_damaged_entry_is_a_miss(folder):
    cache.write("key", b"code")
    assert cache.read("key") == b"code" and cache.read("other") is None
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert cache.read("key") is None


def test_a_cache_that_cannot_be_written_is_no_error(folder):
    folder.write_text("a file in the folder's place")
    cache.write("key", b"code")
    assert cache.read("key") is None


def test_the_size_is_bounded(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 1_000_000)
    for number in range(30):
        cache.write(f"key {number}", bytes(100_000))
    assert 800_000 < sum(entry.stat().st_size for entry in folder.iterdir()) <= 1_000_000

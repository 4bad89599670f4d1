import pytest

from epidsl.ir.program import DataSource


@pytest.fixture
def saved(tmp_path):
    """Save text or bytes as a file, and describe it as a model's `data` line would."""

    def save(content, name="table.csv", **settings):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return DataSource(str(path), name, **settings)

    return save

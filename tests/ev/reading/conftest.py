import pytest

from mcot_cvx.ev import read_sessions


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file whose name gives nothing away."""

    def read(content, **options):
        path = tmp_path / "export"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sessions(path, **options)

    return read

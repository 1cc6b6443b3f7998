import pytest

import epinfer as ep


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to cases.csv and read that."""

    def read(content, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ep.read_cases(path, **{"quiet": True, **options})

    return read

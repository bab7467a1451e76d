import itertools

import pytest

from tests.io.samples import FILES


@pytest.fixture
def folder(tmp_path):
    """Make a scenario: the sample with files replaced (`links_csv=...`) or removed (None), or only those."""
    numbers = itertools.count()

    def make(base=FILES, **changes):
        path = tmp_path / f"scenario {next(numbers)}"
        path.mkdir()
        for name, content in (base | {".".join(key.rsplit("_", 1)): v for key, v in changes.items()}).items():
            if content is not None:
                (path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return make

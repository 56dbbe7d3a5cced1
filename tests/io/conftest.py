import pytest

import femspde as fs


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        (tmp_path / "table").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return fs.read_table(tmp_path / "table", **options)

    return from_content

import os

import pytest

from gpu_stereo.io.atomic import write_pieces


@pytest.mark.parametrize("count", [3, 1500])
@pytest.mark.parametrize("gathering", [True, False])
def test_pieces_are_written_in_a_row_however_many(tmp_path, monkeypatch, count, gathering):
    if not gathering:
        monkeypatch.delattr(os, "pwritev", raising=False)
    pieces = [str(k).encode() for k in range(count)]
    with open(tmp_path / "file", "wb") as file:
        file.write(b"header")
        size = write_pieces(file, 4, pieces)
    content = (tmp_path / "file").read_bytes()
    assert content == b"head" + b"".join(pieces) and size == len(content) - 4

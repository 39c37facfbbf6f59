"""Checking the published files changes none of them."""

from rvcast.pipeline.store.files import StoreFiles
from rvcast.pipeline.store.integrity.checksums import checksum, spoilt


def test_a_check_of_large_files_leaves_them_as_they_were(tmp_path):
    files, first, last = StoreFiles(tmp_path), tmp_path / "first", tmp_path / "last"
    files.state.mkdir()
    first.write_bytes(bytes(9 << 20))
    last.write_text("whole")
    wanted = {path: checksum(path) for path in (first, last)}
    assert spoilt(files, wanted) == []
    assert (last.read_text(), (files.state / "checked.json").exists()) == ("whole", True)

    first.write_text("damaged")
    assert spoilt(files, wanted) == [first]
    assert (last.read_text(), (files.state / "checked.json").exists()) == ("whole", False)

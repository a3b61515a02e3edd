import os
import stat

import pytest

from desalloc_gym.util.files import atomic_write


def test_an_interruption_leaves_the_earlier_file_and_no_draft(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "a.txt") as draft:
        draft.write_text("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.skipif(os.name != "posix", reason="it needs links, modes and named pipes")
def test_a_link_a_mode_and_a_pipe_are_kept(tmp_path):
    file, link, pipe = (tmp_path / name for name in ("file", "link", "pipe"))
    file.touch(0o600)
    link.symlink_to(file)
    os.mkfifo(pipe)
    with atomic_write(link) as draft, atomic_write(pipe) as direct:
        draft.write_text("new")
    assert (link.is_symlink(), file.read_text(), stat.S_IMODE(file.stat().st_mode)) == (True, "new", 0o600)
    assert direct == pipe and pipe.is_fifo()

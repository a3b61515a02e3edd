import pytest

import desalloc_gym.logs.files  # noqa: F401  before any test makes the blocks small
from desalloc_gym.logs import LogOptions, read_log


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read text or bytes as a file, with options spelled as on a command line."""
    path = tmp_path_factory.mktemp("logs") / "jobs.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_log(path, LogOptions(**options), spell=lambda name: "--" + name.replace("_", "-"))

    return read

import pytest
from bench.samples import SHOP


@pytest.fixture
def shop(tmp_path, monkeypatch):
    """A tiny scenario file, in the working folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop.toml").write_text(SHOP)
    return tmp_path / "shop.toml"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"

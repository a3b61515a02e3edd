import json

import pytest
import typer
from typer.testing import CliRunner

from desalloc_gym.references import store
from desalloc_gym.registry import TASKS
from desalloc_gym.scripts.oracle import command


def oracle(*arguments):
    app = typer.Typer()
    app.command()(command)
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def test_the_command_prints_each_regime_and_the_static_best():
    (report,) = json.loads(oracle("BufferAlloc-v0", "--json"))["tasks"]
    assert report["regimes"][1]["allocation"] == [1, 13, 1, 1]
    assert report["static"]["allocation"] == [4, 4, 4, 4]
    assert "1, 1, 13, 1" in oracle("BufferAlloc-v0")


def test_shipping_writes_what_the_package_holds(tmp_path, monkeypatch):
    (shipped,) = json.loads((store.SHIPPED / "OverflowTandem-v0.json").read_text())["results"]
    monkeypatch.setattr(store, "SHIPPED", tmp_path)
    oracle("OverflowTandem-v0", "--ship")
    store._shipped.cache_clear()
    (fresh,) = json.loads((tmp_path / "OverflowTandem-v0.json").read_text())["results"]
    assert fresh == shipped | {"objective": pytest.approx(shipped["objective"])}


def test_a_file_cannot_be_shipped():
    with pytest.raises(ValueError, match="own ids"):
        oracle(str(TASKS["BufferAlloc-v0"]), "--ship")

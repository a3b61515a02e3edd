"""Helpers that several test files share."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def shared(name):
    """A file of other people's data, kept beside the checkout. The test is skipped where it is absent."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"{name} is not part of the project, and was not found in ../shared")
    return path

import pytest


@pytest.fixture
def brief(monkeypatch):
    """Searches by simulation, and their confirmations, get a fifth of their usual work."""
    monkeypatch.setattr("desalloc_gym.search.best.EVENTS_PER_ENTRY", 5e6)
    monkeypatch.setattr("desalloc_gym.search.confirmation.SIDE_WORK", 2e5)
    monkeypatch.setattr("desalloc_gym.search.timetable.WORK", 4e5)

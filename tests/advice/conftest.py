import numpy as np
import pandas as pd
import pytest

import desalloc_gym as dg


@pytest.fixture
def poisson_log():
    """A log of Poisson arrivals with exponential durations, drawn without the simulator. Each stretch has its rates."""

    def draw(stretches, length, *, seed=0, mean=1.0):
        rng, frames = np.random.default_rng(seed), []
        for number, rates in enumerate(stretches):
            for station, rate in enumerate(rates):
                jobs = rng.poisson(rate * length)
                arrival, duration = length * (number + rng.random(jobs)), rng.exponential(mean, jobs)
                frames.append(pd.DataFrame({"arrival": arrival, "station": f"q{station + 1}", "duration": duration}))
        return pd.concat(frames).sort_values("arrival", ignore_index=True)

    return draw


@pytest.fixture(scope="session")
def replaying(tmp_path_factory):
    """The scenario in which the event loop replays a DataFrame."""
    folder = tmp_path_factory.mktemp("replays")

    def scenario(frame, resource, stations, interval=1e9, /, **control):
        frame.to_parquet(folder / "log.parquet")
        control = {"resource": resource, "objective": "loss", "interval": {"time": interval}, **control}
        tables = {"control": control, "sources": {"log": {"log": {"file": "log.parquet"}}}, "stations": stations}
        return dg.parse_scenario({"format": 1, **tables}, folder=folder)

    return scenario

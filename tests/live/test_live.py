import json
from datetime import UTC, datetime, timedelta

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import desalloc_gym as dg
from desalloc_gym.agents.factories import Named

STEPS = 25


def system(resource, objective="loss", **control):
    other = "servers" if resource == "slots" else "slots"
    distribution = {"law": "exponential", "rate": 1.0}
    return dg.parse_scenario(
        {
            "format": 1,
            "control": {"resource": resource, "budget": 6, "objective": objective, "interval": {"time": 4}}
            | {"horizon": {"time": 4 * STEPS}, **control},
            "sources": {
                "main": {"arrivals": distribution | {"rate": 5.0}, "next": {"a": 0.7, "b": 0.3}},
                "side": {"arrivals": distribution | {"rate": 2.0}, "next": "c"},
            },
            "stations": {name: {resource: 2, other: 2, "service": distribution} for name in "abc"},
        }
    )


class Sensors:
    """Reports a simulated system's jobs as its operator would: a row whenever one arrives, starts or ends."""

    def __init__(self):
        self.present, self.count = [], 0

    def rows(self, record):
        changed = {}
        for stop, name in enumerate("abc"):
            units = record.allocation[stop]
            services = record.services[record.services["stop"] == stop].tolist()
            ends = [start + duration for _, start, duration in services]
            jobs = [job for job in self.present if job["station"] == name]
            for time in record.arrivals["time"][record.arrivals["stop"] == stop].tolist():
                admitted = sum(not job["rejected"] for job in jobs)
                full = admitted - sum(end <= time for end in ends) >= units + 2
                self.count += 1
                jobs.append({"id": self.count, "station": name, "arrival": time, "rejected": bool(full)})
                changed[self.count] = jobs[-1]
            for job, (_, start, duration) in zip((job for job in jobs if not job["rejected"]), services, strict=False):
                if "start" not in job or not np.isnan(duration):
                    changed[job["id"]] = job
                job.update(start=start, duration=duration)
            self.present = [job for job in self.present if job["station"] != name]
            self.present += [job for job in jobs if not job["rejected"] and np.isnan(job.get("duration", np.nan))]
        return [dict(job) for job in changed.values()]


def beside(factory, scenario, rewards=False, **options):
    """Steps of an agent in the environment: the rows to report, then the observation, the info and its next action."""
    env = dg.make_env(scenario, **options)
    for wrapper in getattr(factory, "wrappers", ()):
        env = wrapper(env)
    agent, sensors = factory(env), Sensors()
    obs, info = env.reset(seed=3)
    agent.reset(seed=0)
    for _ in range(STEPS):
        obs, reward, _, ended, info = env.step(agent.act(obs, info))
        yield sensors.rows(info["record"]), obs, info | ({"reward": reward} if rewards else {})
        if ended:
            return


class Forms(Named):
    def __init__(self, name, **forms):
        super().__init__(name)
        vars(self).update(forms)


def assert_shown(live, obs, info):
    assert live.info["record"] == info["record"]
    assert live.observation.dtype == obs.dtype and live.observation == pytest.approx(obs, abs=1e-6)
    assert list(live.info) == list(info)
    for key in info.keys() - {"record"}:
        assert np.asarray(live.info[key]).dtype == np.asarray(info[key]).dtype or key == "reason"
        assert live.info[key] == pytest.approx(info[key])
    for name in info["record"].counts.tallies.dtype.names:
        assert live.info["record"].counts.tallies[name] == pytest.approx(info["record"].counts.tallies[name])


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize(
    ("agent", "scenario", "options"),
    [
        ("random", system("servers", move_cost=0.5), {}),
        ("random", system("slots", "loss-sum"), {"actions": "shares", "observe": "what-if"}),
        ("twa-exhaustive", system("servers", minimum=1), {"observe": "what-if"}),
        ("marking-local", system("slots", "throughput"), {"actions": "move"}),
    ],
)
def test_a_live_agent_is_shown_what_the_environment_would_show_and_so_decides_alike(agent, scenario, options, ids):
    live, held = dg.Live(Forms(agent, **options), scenario), set()
    assert_shown(live, *dg.make_env(scenario, **options).reset(seed=0))
    for rows, obs, info in beside(Named(agent), scenario, **options):
        assert list(live.allocation.values()) == info["allocation"].tolist()
        live.update(pd.DataFrame(rows).drop(columns=[] if ids else ["id"]), info["time"])
        assert_shown(live, obs, info)
        held.add(tuple(info["allocation"]))
    assert len(held) > 1


def test_an_agents_wrappers_apply():
    class Agent:
        def reset(self, seed=None):
            pass

        def act(self, obs, info):
            return (10 * obs[:, 1::6].mean(axis=0)).astype(np.float32)

    def factory(env):
        return Agent()

    factory.actions = "shares"
    factory.wrappers = [
        lambda env: gym.wrappers.FrameStackObservation(env, 3),
        lambda env: gym.wrappers.RescaleAction(env, 0, 10),
    ]
    live = dg.Live(factory, system("servers"))
    for rows, obs, info in beside(factory, system("servers"), actions="shares"):
        live.update(rows, info["time"])
        assert_shown(live, obs, info)


@pytest.mark.parametrize(("agent", "keep"), [("random", 1000), ("ordinal-descent", 1000), ("twa-exhaustive", 1)])
def test_a_restored_agent_goes_on_as_the_saved_one_would(agent, keep, tmp_path, caplog):
    scenario = system("slots")
    live = dg.Live(agent, scenario, keep=keep)
    for number, (rows, obs, info) in enumerate(beside(Named(agent), scenario)):
        if number % 8 == 0:
            live.save(tmp_path / "state")
            live = dg.Live(agent, scenario, keep=keep, seed=99)
            live.restore(tmp_path / "state")
        live.update(rows, info["time"])
        assert_shown(live, obs, info)
    assert not caplog.records


def test_a_file_is_bounded_by_keep_and_says_when_that_was_too_little(tmp_path, caplog):
    live = dg.Live("random", system("slots"), keep=2)
    for rows, _, info in beside(Named("random"), system("slots")):
        live.update(rows, info["time"])
    live.save(tmp_path / "state")
    assert len(json.loads(np.load(tmp_path / "state")["about"].item())["intervals"]) == 2 + 1  # and the books' last
    restored = dg.Live("random", system("slots"))
    restored.restore(tmp_path / "state")
    assert restored.allocation == live.allocation and "recalls more than was kept" in caplog.text


def test_a_file_of_another_task_or_format_or_none_at_all_is_refused(tmp_path):
    live, path = dg.Live("static", system("slots")), tmp_path / "state.npz"
    dg.Live("static", system("servers")).save(path)
    whole = path.read_bytes()
    with pytest.raises(ValueError, match="other stations"):
        live.restore(path)
    np.savez(path, about=b'{"format": 4}')
    with pytest.raises(ValueError, match="has format 4"):
        live.restore(path)
    method = whole.index(b"PK\x01\x02") + 10  # of compression, in the archive's directory
    for content in (b"", b"text", whole[:200], whole[:method] + b"\x63" + whole[method + 1 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            live.restore(path)


def test_moments_count_as_seconds_and_what_lies_ahead_is_hidden(tmp_path):
    noon = datetime(2025, 1, 1, 12, tzinfo=UTC)
    live = dg.Live("static", system("servers"), start=noon)
    job = {"station": "A", "arrival": "2025-01-01T13:00:01+01:00", "start": noon + timedelta(seconds=2)}
    live.update([job | {"duration": timedelta(seconds=5)}], noon + timedelta(seconds=4))
    assert live.info["wait"][0] == 1 and np.isnan(live.info["record"].services["duration"]).all()
    live.save(tmp_path / "state")
    live = dg.Live("static", system("servers"))
    live.restore(tmp_path / "state")
    live.update([], noon + timedelta(seconds=8), allocation={"c": 1, "b": 1, "a": 4})
    assert live.info["record"].services.tolist() == [(0, 2.0, 5.0)]
    assert live.info["allocation"].tolist() == [4, 1, 1]


def test_a_job_that_came_before_the_start_is_present_and_is_no_arrival():
    live = dg.Live("static", system("servers"))
    live.update([], 4)
    live.update([{"station": "b", "arrival": -2, "start": -1, "end": 6}], 8)
    assert live.info["record"].contents[["stop", "since"]].tolist() == [(1, -1.0)]
    assert (live.info["arrivals"].sum(), live.info["departures"].sum()) == (0, 1)
    assert live.info["record"].counts.tallies["serving_time"].sum() == pytest.approx(6)


@pytest.mark.parametrize("dropped", [[], ["id"]])
def test_a_job_on_the_boundary_counts_once_though_both_calls_report_it(dropped, caplog):
    ended = {"id": 1, "station": "a", "arrival": 1, "start": 1, "end": 4}
    lost = {"id": 2, "station": "b", "arrival": 4, "rejected": True}
    live = dg.Live("static", system("servers"))
    live.update(pd.DataFrame([ended, lost]).drop(columns=dropped), 4)
    assert (live.info["departures"].tolist(), live.info["losses"].tolist()) == ([1, 0, 0], [0, 1, 0])
    live.update(pd.DataFrame([ended, lost]).drop(columns=dropped), 8)
    assert not (live.info["departures"].any() or live.info["arrivals"].any() or caplog.records)


def test_an_id_may_be_used_again_and_may_come_as_a_float():
    live = dg.Live("static", system("servers"))
    live.update([{"id": 7, "station": "a", "arrival": 1, "start": 1, "end": 2}], 4)
    live.update([{"id": 7, "station": "a", "arrival": 5, "start": 5}], 8)
    assert live.info["arrivals"].tolist() == [1, 0, 0]
    live.update([{"id": 7.0, "station": "a", "arrival": 5, "start": 5, "end": 9}], 12)
    live.update([], 16)
    assert not len(live.info["record"].contents)


@pytest.mark.parametrize(
    ("options", "jobs", "message"),
    [
        ({"seed": None}, [], "seed must be a whole number"),
        ({"start": "01/02/2025"}, [], "ISO text"),
        ({"agent_options": "fast"}, [], "must be a dict"),
        ({}, "jobs.csv", "a dict for each job"),
        ({}, {"station": "a", "arrival": 1}, "a dict for each job"),
        ({}, pd.DataFrame([["a", 1, 1]], columns=["station", "arrival", "arrival"]), "two columns named 'arrival'"),
    ],
)
def test_a_mistaken_argument_is_explained(options, jobs, message):
    with pytest.raises(ValueError, match=message):
        dg.Live("static", system("slots"), **options).update(jobs, 4)


@pytest.mark.parametrize(
    ("job", "now", "message"),
    [
        ({"station": "d"}, 4, "no station 'd'"),
        ({"arival": 1}, 4, "did you mean 'arrival'"),
        ({"arrival": 5}, 4, "not after now"),
        ({"arrival": None}, 4, "needs an arrival"),
        ({"arrival": "noon"}, 4, "finite numbers"),
        ({"start": 0.5}, 4, "in that order"),
        ({"start": 2, "end": 1.5}, 4, "in that order"),
        ({"end": 3}, 4, "needs its start"),
        ({"rejected": "no"}, 4, "True or False"),
        ({}, None, "the time of this call"),
        ({}, 0, "later than the last call"),
        ({}, datetime(2025, 1, 1), "as start is"),
    ],
)
def test_a_bad_report_is_refused_and_changes_nothing(job, now, message):
    live = dg.Live("twa-descent", system("slots"))
    with pytest.raises(ValueError, match=message):
        live.update([{"station": "a", "arrival": 1} | job], now)
    live.update([{"station": "a", "arrival": 1, "start": 1}], 4)
    assert live.info["arrivals"].tolist() == [1, 0, 0]


def test_an_agent_that_is_told_the_traffic_is_refused():
    with pytest.raises(dg.NotApplicable, match=r"oracle is told the true traffic.*use a controller"):
        dg.Live("oracle", "BufferAlloc-v0")

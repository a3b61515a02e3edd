"""`desalloc simulate` with an agent, a plot or an animation."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from networks import exponential, one_station, scenario
from PIL import Image

import desalloc_gym as dg
from desalloc_gym.agents.factories import Named
from desalloc_gym.envs.rendering.history import BINS, History
from desalloc_gym.envs.rendering.plot import plot
from desalloc_gym.scripts.watching import static_episode, watch
from desalloc_gym.util import errors

SHORT = ("simulate", "BufferAlloc-v0", "--time", 2_500)
AGENT = """
class Two:
    def __init__(self, env): pass
    def reset(self, seed=None): pass
    def act(self, obs, info): return print("thinking") or [2]
"""
REPLAY = """
format = 1
control = { resource = "servers", maximum = 2, objective = "loss", interval.time = 10 }
sources.jobs = { log = { file = "jobs.csv", time = "arrival", duration = "duration" }, next = "desk" }
stations.desk = {}
"""
DEADLOCK = """
format = 1
control = { resource = "slots", maximum = 2, objective = "throughput", interval.departures = 5, horizon.events = 900 }
sources.parts = { arrivals = "saturated", next = "a" }
defaults = { when_full = "block", service = { law = "exponential", rate = 1.0 } }
stations = { a = { next = "b\\u001b" }, "b\\u001b" = { next = { a = 0.5 } } }
"""


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def watched(task, agent="random", seed=0, **options):
    history, infos = History(dg.load_scenario(task).with_options(**options), seed), []
    watch(Named(agent), history, each=infos.append)
    return history, infos


def test_an_agents_episode_is_the_one_that_evaluate_runs_and_is_plotted(desalloc):
    status, printed, _ = desalloc(*SHORT, "--agent", "twa-descent", "--seed", 4, "--json")
    report = json.loads(printed)
    history, infos = watched("BufferAlloc-v0", "twa-descent", 4, horizon=2_500)
    episode = dg.evaluate("twa-descent", history.scenario, seeds=[4]).episodes[0]
    assert (status, report["objective"], report["moves"]) == (0, episode.objective, episode.moves)
    assert [row["losses"] for row in report["stations"].values()] == sum(info["losses"] for info in infos).tolist()
    assert list(report["allocation"].values()) == infos[-1]["allocation"].tolist()
    assert [path.name for path in Path().iterdir()] == [report["plot"]]
    assert Image.open(report["plot"]).format == "PNG"


def test_an_animation_has_no_more_frames_than_asked_and_ends_on_the_last_interval(desalloc):
    arguments = (*SHORT, "--allocation", "13,1,1,1")
    assert desalloc(*arguments, "--animation", "a.GIF", "--frames", 3)[1] == desalloc(*arguments)[1]
    env = dg.make_env("BufferAlloc-v0", horizon=2_500, render_mode="rgb_array")
    env.reset(seed=0)
    while not env.step([13, 1, 1, 1])[3]:
        pass
    with Image.open("a.GIF") as gif:
        assert gif.n_frames == 3
        gif.seek(2)
        error = np.abs(np.array(gif.convert("RGB"), int) - env.render())
    assert np.median(error) == 0
    assert error.max() < 60


def test_a_video_has_a_frame_for_each_interval_of_a_short_episode(desalloc):
    from imageio_ffmpeg import count_frames_and_secs

    assert desalloc(*SHORT, "--animation", "a.mp4")[0] == 0
    assert count_frames_and_secs("a.mp4")[0] == 10


def test_a_users_agent_on_a_replayed_log_is_drawn_and_what_it_prints_stays_out_of_the_json(desalloc):
    Path("jobs.csv").write_text("arrival,duration\n1,2\n2,5\n14,2\n")
    Path("desk.toml").write_text(REPLAY)
    Path("mine.py").write_text(AGENT)
    status, printed, notes = desalloc(
        "simulate", "desk.toml", "--agent", "mine.py:Two", "--animation", "a.gif", "--json"
    )
    assert (status, json.loads(printed)["allocation"], notes.count("thinking")) == (0, {"desk": 2}, 2)
    assert Path("a.gif").exists() and Path("episode.png").exists()


def test_an_episode_that_deadlocks_is_drawn_with_the_reason(desalloc):
    Path("loop.toml").write_text(DEADLOCK)
    status, printed, notes = desalloc("simulate", "loop.toml", "--plot", "a.svg", "--animation", "a.gif")
    assert (status, "deadlock" in notes, "\x1b" in printed + notes) == (0, True, False)
    assert "<svg" in Path("a.svg").read_text()
    assert Path("a.gif").read_bytes().startswith(b"GIF")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--agent", "twa-decent"], "did you mean 'twa-descent'"),
        (["--agent", "static", "--allocation", "4,4,4,4"], "give one of them"),
        (["--agent", "static", "--warmup", "10"], "leave out --warmup"),
        (["--plot", "episode.png", "--allocation", "4,4,4,5"], "the budget is 16"),
        (["--plot", "episode.gif"], "must end in .png or .svg or .pdf"),
        (["--agent", "static", "--animation", "episode"], "must end in .gif or .mp4"),
        (["--plot", "episode.png/inner.png"], "cannot be written"),
        (["--animation", "folder.gif"], "is a folder"),
        (["--animation", "a.gif", "--frames", "1001"], "from 1 to 1,000 frames"),
        (["--agent", "static", "--animation", "a.mp4"], 'pip install "desalloc-gym[video]"'),
    ],
)
def test_a_mistake_is_refused_before_any_step_and_leaves_the_files_alone(desalloc, monkeypatch, arguments, message):
    monkeypatch.setattr(History, "add", lambda *_: pytest.fail("the episode began"))
    monkeypatch.setattr(errors, "find_spec", lambda module: None)
    Path("episode.png").write_text("earlier")
    Path("folder.gif").mkdir()
    status, printed, complaint = desalloc(*SHORT, *arguments)
    assert (status, printed) == (2, "")
    assert message in complaint
    assert sorted(path.name for path in Path().iterdir()) == ["episode.png", "folder.gif"]
    assert Path("episode.png").read_text() == "earlier"


def test_the_plot_shows_the_allocations_and_the_objective_that_info_gave():
    history, infos = watched("KanbanLine-v0")
    _, *lanes, objective = plot(history, "random").axes
    times = [info["time"] for info in infos]
    assert [lane.get_ylabel() for lane in lanes] == list(history.scenario.layout.names)
    for entry, lane in enumerate(lanes):
        assert lane.patches[0].get_data().values.tolist() == [info["allocation"][entry] for info in infos]
        assert lane.patches[0].get_data().edges.tolist() == [0, *times]
    assert objective.patches[0].get_data().values == pytest.approx([info["objective"] for info in infos])
    assert objective.lines[-1].get_ydata() == pytest.approx([info["episode_objective"] for info in infos])


@pytest.mark.parametrize("task", ["BufferAlloc-v0", "KanbanLine-v0", "LossNetworkDaily-v0", "BufferAllocCostly-v0"])
def test_the_regimes_drawn_are_those_that_the_simulator_ran(task):
    env = (history := History(dg.load_scenario(task), 7)).follow(dg.make_env(task, record=False))
    _, info = env.reset(seed=7)
    seen, truncated = {}, False
    while not truncated:
        seen[info["time"]] = env.unwrapped._episodes.batch.regime(0)
        *_, truncated, info = env.step(info["allocation"])
    regime_periods = history.regime_periods()
    assert len(regime_periods) > 1
    for start, end, regime in regime_periods:
        inside = {seen[time] for time in seen if start <= time < end}
        assert inside <= {history.scenario.regimes[regime]} if regime is not None else len(inside) <= 1


def test_a_held_regime_keeps_its_number_and_static_is_run_on_the_same_inputs():
    task = dg.load_scenario("BufferAlloc-v0").with_options(horizon=2_500)
    watch(Named("random"), history := History(task, 5, regime=2))
    assert history.regime_periods() == [(0, 2_500, 2)]
    assert history.counts.arrivals.argmax() == 2
    assert static_episode(history).counts.objective == dg.simulate(task, seed=5, regime=2).objective


def test_the_history_of_a_long_episode_is_bounded_and_keeps_its_means():
    history, infos = watched(one_station(exponential(1), exponential(1)), interval=0.04)
    steps = np.diff(history.column("steps"), prepend=0)
    assert (len(infos), len(steps)) == (2_500, BINS)
    assert steps @ history.allocations() == pytest.approx(sum(info["allocation"] for info in infos))


@pytest.mark.filterwarnings("error")  # of a letter that the font lacks, or of labels that leave no room
@pytest.mark.parametrize("others", [0, 30])
def test_any_name_can_be_plotted_in_lanes_and_on_a_map(others):
    names = ["$x^{2$", "急诊室", "\x1b[31m\n" + "long " * 99, "🚑", *map(str, range(others))]
    stations = {name: {"service": exponential(1)} for name in names}
    task = scenario({"jobs": {"arrivals": exponential(1), "next": names[0]}}, stations)
    figure = plot(watched(replace(task, name="$_$ 急诊室"))[0], "$^$.py:agent")
    figure.draw_without_rendering()
    labels = figure.axes[1].get_yticklabels() if others else [figure.axes[1].yaxis.label]
    assert labels[0].get_text() == names[0]

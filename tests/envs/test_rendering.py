"""Every environment renders, rendering changes nothing, and what is shown is true."""

import copy
import pickle
import subprocess
import sys
from dataclasses import fields, replace
from itertools import combinations

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from networks import constant, exponential, one_station, random_network, scenario
from PIL import ImageColor
from scipy import ndimage

import desalloc_gym as dg
from desalloc_gym.envs.rendering import draw
from desalloc_gym.envs.rendering.frame import CANVAS, HEIGHT, WIDTH
from desalloc_gym.envs.rendering.links import Traffic, connections
from desalloc_gym.envs.rendering.placement import place
from desalloc_gym.envs.rendering.snapshot import BINS, CONGESTION, possible_congestion, sum_by_station
from desalloc_gym.registry import suite
from support import EVERY_TASK, ROOT

NAMES = ["ward " * 60 + "1", "ward " * 60 + "2", "急诊室", "$x^{2$", "\x1b[31mred\nline", "Приёмная 🚑"]


def stepped(task, steps=1, mode="rgb_array", **options):
    env = dg.make_env(task, render_mode=mode, **options)
    _, info = env.reset(seed=0)
    for _ in range(steps):
        env.step(info["allocation"])
    return env


def snapshot(env):
    return env.unwrapped._renderer.camera.snapshot(0)


def parallel(names, shares=None):
    stations = {name: {"service": constant(1e6), "slots": 2} for name in names}
    shares = shares or dict.fromkeys(names, 1 / len(names))
    return scenario({"jobs": {"arrivals": constant(0.5), "next": shares}}, stations)


def patches(frame, colour):
    """How many separate patches of a colour there are on the canvas, leaving out specks."""
    canvas = frame[CANVAS.y : CANVAS.bottom]
    return ndimage.label(ndimage.binary_erosion((canvas == ImageColor.getrgb(colour)).all(axis=2)))[1]


@pytest.mark.parametrize("task", EVERY_TASK)
def test_every_id_gives_a_frame_and_a_text_that_follow_the_episode(task):
    for mode in ("rgb_array", "ansi"):
        env = stepped(task, 0, mode, record=False)
        before = env.render()
        env.step(dg.layout(env).start)
        assert not np.array_equal(env.render(), before)
        env.reset(seed=0 if env.unwrapped.scenario.windows else 1)  # another window has another clock
        assert np.array_equal(env.render(), before)
    assert env.unwrapped.scenario.name in before


@pytest.mark.parametrize("task", [*EVERY_TASK, *map(random_network, range(8))])
def test_cards_lie_on_the_canvas_and_apart(task):
    layout = dg.load_scenario(task).layout
    boxes = place(layout, CANVAS)
    assert set(boxes) >= set(range(len(layout.stations)))
    for box in boxes.values():
        assert CANVAS.x <= box.x < box.right <= CANVAS.right
        assert CANVAS.y <= box.y < box.bottom <= CANVAS.bottom
    for a, b in combinations(boxes.values(), 2):
        assert a.right <= b.x or b.right <= a.x or a.bottom <= b.y or b.bottom <= a.y


@pytest.mark.parametrize("task", [*suite("headline"), *(random_network(seed, everything=True) for seed in range(12))])
def test_a_snapshot_agrees_with_info_and_is_the_same_from_the_fast_kernels(task):
    envs = [stepped(task, 0, "ansi", record=record) for record in (True, False)]
    layout, rng, present = dg.layout(envs[0]), np.random.default_rng(0), 0
    for _ in range(4):
        allocation = layout.space.sample(rng)
        for env in envs:
            *_, truncated, info = env.step(allocation)
        shown, fast = map(snapshot, envs)
        for field in {field.name for field in fields(shown)} - {"tallies", "reason"}:
            assert getattr(fast, field) == pytest.approx(getattr(shown, field)), field

        present += info["arrivals"] - info["losses"] - info["departures"]
        assert (shown.serving + shown.blocked + sum_by_station(layout, shown.waiting) == present).all()
        assert (shown.serving >= 0).all()
        controlled = np.bincount(layout.entry_station, allocation - layout.start, len(layout.stations))
        expected = snapshot(stepped(task, 0, "ansi")).units + controlled * layout.jobs_per_unit
        assert ((shown.units == expected) | [station.restaffed for station in layout.stations]).all()
        within = info["losses"] <= info["arrivals"]  # jobs of an earlier interval may abandon too
        assert (shown.congestion[:2].sum(axis=0) * info["arrivals"])[within] == pytest.approx(info["losses"][within])
        assert {CONGESTION[row] for row in shown.congestion.nonzero()[0]} <= set(possible_congestion(layout))
        assert (shown.time, shown.objective) == (info["time"], info["episode_objective"])
        assert shown.trend[-1, 2] == pytest.approx(info["episode_objective"])
        if truncated:
            break


def test_a_frame_has_a_mark_for_each_job_and_the_colour_of_loss_only_where_there_is_loss():
    env = stepped(one_station(constant(1), constant(1e6), servers=3, slots=5, maximum=9), 0, interval=7)
    for serving, waiting, lost in ((3, 4, False), (3, 5, True)):
        env.step([5])
        frame = env.render()
        assert (frame.shape, frame.dtype) == ((HEIGHT, WIDTH, 3), np.uint8)
        assert (patches(frame, draw.SERVING), patches(frame, draw.WAITING)) == (serving, waiting)
        assert bool(patches(frame, draw.ALERTS["lost"])) == lost
    env.step([2])
    assert patches(env.render(), draw.WAITING) == 5  # a shrink drops no job


def test_the_text_shows_who_is_blocked():
    stations = {"a": {"service": constant(1), "next": "b"}, "b": {"service": constant(1e6), "slots": 2}}
    line = scenario(
        {"parts": {"arrivals": "saturated", "next": "a"}}, {n: s | {"when_full": "block"} for n, s in stations.items()}
    )
    rows = [row.split() for row in stepped(line, mode="ansi").render().splitlines()]
    assert ["a", "0", "(!)", "60%", "parts"] in rows  # its fourth part is done at time 4 of 10
    assert ["b", "2", "(*)", "[##]", "a"] in rows


def test_an_arrow_carries_the_jobs_that_took_its_link():
    env = stepped("OverflowTandem-v0", 0)
    layout, info = dg.layout(env), env.step([10, 10])[4]
    links = list(connections(layout))
    jobs = dict(zip(links, Traffic(layout, links).jobs(snapshot(env).tallies), strict=True))
    assert jobs == {(2, 0, False): info["arrivals"][0], (0, 1, True): info["losses"][0]}


def test_a_large_network_is_a_map_on_which_the_one_station_that_loses_stands_out():
    task = parallel([f"q{number}" for number in range(2_000)], {"q1234": 1.0})
    assert patches(stepped(task).render()[:, 2 * WIDTH // 3 :], draw.mixed(draw.CARD, draw.ALERTS["lost"], 0.85)) >= 1
    text = stepped(task, mode="ansi").render()
    assert ["q1234", "2", "(*)", "[##]", "85%", "jobs"] in [row.split() for row in text.splitlines()]
    assert len(text.splitlines()) < 40


def test_any_name_is_drawn_within_its_card_and_sends_no_code_to_the_terminal():
    odd, plain = replace(parallel(NAMES), name="\x1b]0;" + "long " * 999), parallel(list("abcdef"))
    changed = (stepped(odd, 0).render() != stepped(plain, 0).render()).any(axis=2)
    boxes = place(odd.layout, CANVAS)
    cards = [changed[box.y : box.bottom, box.x : box.right] for box in map(boxes.get, range(len(NAMES)))]
    assert all(card.any() for card in cards)
    assert changed[CANVAS.y :].sum() == sum(card.sum() for card in cards)
    assert draw.text_mask(NAMES[0], 13, room=80).tobytes() != draw.text_mask(NAMES[1], 13, room=80).tobytes()
    lines = stepped(odd, mode="ansi").render().split("\n")
    assert all(line.isprintable() and len(line) <= 130 for line in lines)
    assert any(line.startswith("急诊室") for line in lines)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_rendering_changes_no_result_and_a_copy_draws_the_same(clone):
    drawn, plain = stepped("KanbanLine-v0"), stepped("KanbanLine-v0", mode=None)
    drawn.render()
    twin, allocation = clone(drawn), dg.layout(plain).start
    assert data_equivalence(drawn.step(allocation), plain.step(allocation), exact=True)
    twin.step(allocation)
    assert np.array_equal(twin.render(), drawn.render())


def test_the_trend_of_a_long_episode_is_bounded_and_ends_at_its_objective():
    env = stepped(one_station(exponential(1), exponential(1)), 1_000, interval=0.1, record=False)
    assert len(snapshot(env).trend) == BINS
    assert snapshot(env).trend[-1, [0, 2]] == pytest.approx([1, env.unwrapped.episode_objective])


@pytest.mark.parametrize("autoreset", ["NextStep", "SameStep"])
@pytest.mark.parametrize("mode", ["rgb_array", "ansi"])
def test_the_vector_environment_draws_what_single_ones_do_across_episodes(mode, autoreset):
    options = {"render_mode": mode, "horizon": 500}
    native = gym.make_vec("BufferAlloc-v0", 2, autoreset_mode=autoreset, **options)
    singles = gym.make_vec("BufferAlloc-v0", 2, "sync", {"autoreset_mode": autoreset}, **options)
    for envs in (native, singles):
        envs.reset(seed=3)
    for _ in range(4):
        for envs in (native, singles):
            envs.step(np.array([[4, 4, 4, 4], [13, 1, 1, 1]]))
        assert np.array_equal(native.render(), singles.render())


def test_the_sb3_environment_tiles_its_frames_and_joins_its_texts():
    frames, texts = (dg.make_sb3_env("BufferAlloc-v0", 2, seed=0, render_mode=mode) for mode in ("rgb_array", "ansi"))
    for env in (frames, texts):
        env.reset()
        env.step(np.full((2, 4), 4))
    assert frames.render().shape == (2 * HEIGHT, WIDTH, 3)
    assert np.array_equal(frames.render()[:HEIGHT], stepped("BufferAlloc-v0").render())
    assert texts.render().startswith(stepped("BufferAlloc-v0", mode="ansi").render())
    assert texts.render().count("interval 1,") == 2


def test_record_video_saves_every_frame(tmp_path):
    from imageio_ffmpeg import count_frames_and_secs

    env = gym.wrappers.RecordVideo(gym.make("BufferAlloc-v0", render_mode="rgb_array"), str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(3):
        env.step([4, 4, 4, 4])
    env.close()
    (video,) = (tmp_path / "videos").iterdir()
    assert count_frames_and_secs(str(video))[0] == 4


def test_the_window_shows_each_step_until_it_is_closed(monkeypatch):
    import matplotlib.pyplot as plt
    from matplotlib.backend_bases import CloseEvent, FigureManagerBase
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    monkeypatch.setattr(FigureCanvasAgg, "required_interactive_framework", "headless")  # as if it had a toolkit
    monkeypatch.setattr(FigureManagerBase, "show", lambda manager: None)
    env, frame = stepped("BufferAlloc-v0", mode="human"), stepped("BufferAlloc-v0").render()
    canvas = plt.gcf().canvas
    shown = np.array(canvas.buffer_rgba())
    assert np.abs(shown[..., :3].astype(int) - frame).max() <= 1  # Matplotlib 3.9 rounds some colours down
    assert pickle.loads(pickle.dumps(env)).unwrapped.episode_objective == env.unwrapped.episode_objective
    canvas.callbacks.process("close_event", CloseEvent("close_event", canvas))
    env.step([4, 4, 4, 4])
    assert np.array_equal(canvas.buffer_rgba(), shown)
    env.close()
    assert not plt.fignum_exists(canvas.figure.number)


def test_without_a_screen_the_mode_human_says_so_once_and_goes_on(caplog):
    env = stepped("BufferAlloc-v0", 3, "human")
    assert env.render() is None
    assert caplog.text.count("cannot open a window here") == 1


def test_a_wrong_or_missing_mode_is_explained():
    with pytest.raises(ValueError, match="one of human, rgb_array, ansi"), pytest.warns(UserWarning):
        gym.make("BufferAlloc-v0", render_mode="rgb")
    with pytest.warns(UserWarning, match="make the environment with a render_mode"):
        assert stepped("BufferAlloc-v0", mode=None).unwrapped.render() is None


def test_no_drawing_library_is_loaded_until_a_frame_is_asked_for():
    code = """
import sys, desalloc_gym as dg
for mode in None, "ansi", "rgb_array":
    env = dg.make_env("BufferAlloc-v0", render_mode=mode)
    env.reset(), env.step([4, 4, 4, 4]), mode and env.render()
    print(*sorted({"PIL", "matplotlib"} & set(sys.modules)))
"""
    printed = subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True, text=True).stdout
    assert printed.splitlines() == ["", "", "PIL"]

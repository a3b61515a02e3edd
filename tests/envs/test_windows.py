"""Episodes that are windows of a log."""

import heapq
import pickle
import tracemalloc

import dated_logs
import gymnasium as gym
import numpy as np
import pytest
from dated_logs import DAY, HOUR, SHAPES, TEST_BEGINS, TRAIN_ENDS, WINDOWS, infos

import desalloc_gym as dg
from desalloc_gym.bench.runner import shared_logs
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED

JOBS = dated_logs.jobs()


@pytest.fixture(scope="module")
def tasks(tmp_path_factory):
    return {shape: dg.load_scenario(dated_logs.write(tmp_path_factory.mktemp(shape), shape)) for shape in SHAPES}


def losses_by_hand(begins, scored_from, ends, servers):
    lost = 0
    for _, own in JOBS[(JOBS["time"] > begins) & (JOBS["time"] <= ends)].groupby("where"):
        free = [0] * servers
        for time, duration in zip(own["time"], own["duration"], strict=True):
            if free[0] <= time:
                heapq.heapreplace(free, time + duration)
            else:
                lost += time > scored_from
    return lost


@pytest.mark.parametrize("lead_in", [True, False])
def test_the_test_windows_tile_their_stretch_and_lose_what_a_replay_by_hand_loses(tasks, lead_in):
    found = dg.evaluate("static", tasks["desks"], seeds=20, reference=None, env_options={"lead_in": lead_in})
    assert [episode.seed - FIRST_EVALUATION_SEED for episode in found.episodes] == list(range(8))
    for episode, start in zip(found.episodes, range(TEST_BEGINS, 16 * DAY, DAY), strict=True):
        offered = JOBS["time"].between(start, start + DAY, inclusive="right").sum()
        lost = losses_by_hand(start - 2 * DAY * lead_in, start, start + DAY, 4)
        assert episode.objective == pytest.approx(lost / offered)


def test_in_a_lead_in_the_start_holds_and_nothing_is_paid(tasks):
    steps = list(infos(dg.make_env(tasks["desks"], split="test"), 0, [7, 1]))
    assert [step["lead_in"] for step in steps] == [*range(23, 0, -1), *[0] * 13]
    assert {(step["reward"], *step["allocation"]) for step in steps[:24]} == {(0, 4, 4)}
    assert sum(step["losses"].sum() for step in steps[:24]) > 0 > sum(step["reward"] for step in steps[24:])
    assert (steps[24]["allocation"].tolist(), steps[23]["time"]) == ([7, 1], TEST_BEGINS)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("options", [{"observe": "state"}, {"observe": "what-if"}, {"record": False}])
@pytest.mark.parametrize("length", [None, 2 * HOUR, 5 * HOUR])
def test_in_training_a_reset_runs_the_lead_in_as_stepping_through_it_would(tasks, shape, options, length):
    env = dg.make_env(tasks[shape], lead_in=length, **options)
    stepped = dg.make_env(tasks[shape].with_options(lead_in=length), lead_in=True, **options)
    env.action_space.seed(0)
    assert env.spec.max_episode_steps == 12 < stepped.spec.max_episode_steps
    for seed in range(3):
        actions = [env.action_space.sample() for _ in range(12)]
        obs, info = stepped.reset(seed=seed)
        while info["lead_in"]:
            obs, *_, info = stepped.step(actions[0])
        ours = [env.reset(seed=seed), *map(env.step, actions)]
        for got, expected in zip(ours, [(obs, info), *map(stepped.step, actions)], strict=True):
            assert got[-1].pop("record", None) == expected[-1].pop("record", None)
            assert got[-1].keys() == expected[-1].keys() and got[-1].pop("reason") == expected[-1].pop("reason")
            assert numbers(got) == pytest.approx(numbers(expected), rel=1e-12)
        assert ours[-1][3] and not ours[-2][3]


def numbers(result):
    return np.hstack([*result[:-1], *result[-1].values()])


def test_a_vector_environment_counts_its_limit_on_steps_from_the_end_of_the_lead_in(tasks):
    envs = gym.make_vec("Allocation-v0", 3, scenario=tasks["desks"], max_episode_steps=2)
    assert not envs.reset(seed=0, options={"scenario": [None, tasks["bikes"], None]})[1]["lead_in"].any()
    steps = [envs.step([[7, 1]] * 3) for _ in range(5)]
    assert [step[3].tolist() for step in steps] == [[ended] * 3 for ended in (False, True, False, False, True)]
    assert steps[0][4]["allocation"].tolist() == steps[3][4]["allocation"].tolist() == [[7, 1]] * 3


def test_a_training_episode_starts_anywhere_in_its_stretch(tasks):
    env = dg.make_env(tasks["desks"], lead_in=False)
    starts = {env.reset(seed=seed)[1]["time"] for seed in range(600)}
    assert starts == set(range(0, TRAIN_ENDS - DAY + 1, 2 * HOUR))


def test_a_job_of_a_log_of_counts_stays_in_its_bin_and_has_one_duration_under_every_agent(tasks):
    env = dg.make_env(tasks["counts"], split="test", lead_in=False, interval=600)
    arrivals = [step["arrivals"][0] for step in infos(env, 0, [8])]
    assert arrivals == np.bincount(JOBS["time"][JOBS["where"] == "a"] // 600)[TEST_BEGINS // 600 :][:144].tolist()
    few, many = (np.concatenate([step["record"].services for step in infos(env, 0, [n])])["duration"] for n in (2, 12))
    assert 20 < len(set(few[~np.isnan(few)].round(6)) & set(many.round(6))) >= np.isfinite(few).sum() - 2


def test_copies_share_one_copy_of_the_log(tmp_path):
    rows = JOBS.loc[JOBS.index.repeat(40)]
    task, size = dg.load_scenario(dated_logs.write(tmp_path, rows=rows)), 3 * 8 * len(rows)
    envs = [dg.make_env(task), gym.make_vec("Allocation-v0", 2, scenario=task)]
    tracemalloc.start()
    envs += [gym.make_vec("Allocation-v0", 16, scenario=task), *(dg.make_env(task, split="test") for _ in range(4))]
    taken = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert taken < size

    pickled, logs = shared_logs.dumps([task, task.with_options(split="test")])
    assert (len(logs), len(pickled) < size / 100 < len(pickle.dumps(task))) == (1, True)
    assert shared_logs.loads(pickled, logs)[0] == task


def test_the_calendar_comes_from_the_dates_and_times_may_stand_for_them(tasks, tmp_path):
    first = int(JOBS["time"][0])
    bounds = [
        [0, TRAIN_ENDS - first],
        [TRAIN_ENDS - first, TEST_BEGINS - first],
        [TEST_BEGINS - first, 16 * DAY - first],
    ]
    windows = '[windows]\nlength = "1d"\ntrain = {}\nvalidation = {}\ntest = {}'.format(*bounds)
    by_time = dg.load_scenario(dated_logs.write(tmp_path, windows=windows))
    assert (tasks["desks"].layout.calendar, by_time.layout.calendar) == (0, first)
    ours, theirs = (dg.simulate(task.with_options(split="test")) for task in (tasks["desks"], by_time))
    assert ours.losses.tolist() == theirs.losses.tolist() != [0, 0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("validation = [2025-03-09", "validation = [2025-03-08", "validation: must not begin before train ends"),
        ("2025-03-19", "2025-03-11", "test: must end after it begins"),
        ('"1d"', '"3d"', "longer than the stretch validation"),
        ("2025-03-03", '"soon"', "must be a date such as"),
        ("[2025-03-03, 2025-03-09]", "[2024-03-03, 2024-03-09]", "train: holds none of the jobs"),
        ("lead_in", "leadin", "did you mean 'lead_in'"),
    ],
)
def test_a_faulty_table_is_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(dg.ScenarioError, match=message):
        dg.load_scenario(dated_logs.write(tmp_path, windows=WINDOWS.replace(old, new)))


def test_windows_past_the_end_of_the_log_are_not_scored(tmp_path):
    task = dg.load_scenario(dated_logs.write(tmp_path, windows=WINDOWS.replace("2025-03-19", "2025-03-20")))
    assert dg.make_env(task, split="validation").reset(seed=1)[1]["lead_in"] == 24
    with pytest.raises(ValueError, match=r"the log ends before the last window of windows\.test"):
        dg.evaluate("static", task)


def test_a_wrong_option_is_refused(tasks):
    with pytest.raises(ValueError, match="did you mean 'test'"):
        dg.make_env(tasks["desks"], split="tests")
    with pytest.raises(ValueError, match="has no splits"):
        dg.make_env("BufferAlloc-v0", split="test")
    with pytest.raises(ValueError, match="has 8 windows"):
        dg.evaluate("static", tasks["desks"], seeds=[FIRST_EVALUATION_SEED + 8])

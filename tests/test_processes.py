"""What only a fresh or a second process can show."""

import multiprocessing
import signal
import subprocess
import sys
import textwrap

import gymnasium as gym
import numpy as np
import pytest

import desalloc_gym as dg
from desalloc_gym.util.threads import in_background
from support import ROOT


def python(code, **options):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True, timeout=600, **options).stdout


def test_importing_the_package_loads_no_heavy_library_and_needs_no_display():
    loaded = python("import sys, desalloc_gym; print(*sys.modules)").split()
    assert not {"numba", "scipy", "pandas", "matplotlib", "torch", "pydantic"} & set(loaded)


def test_an_episode_that_is_not_drawn_loads_no_plotting_library():
    loaded = python("""
        import sys, desalloc_gym as dg
        env = dg.make_env("KanbanLine-v0")
        env.reset()
        env.step([1, 2, 2, 2, 1])
        print(*sys.modules)
    """)
    assert not {"matplotlib", "pygame", "tkinter"} & set(loaded.split())


def test_scoring_a_published_controller_loads_none_of_the_slow_parts_of_scipy():
    loaded = python("""
        import sys, desalloc_gym as dg
        dg.evaluate("twa-descent", "BufferAlloc-v0", seeds=[0, 1])
        print(*sys.modules)
    """)
    assert not {"scipy.optimize", "scipy.signal", "scipy.stats"} & set(loaded.split())


def test_an_id_with_the_packages_name_needs_no_import():
    assert "MultiDiscrete" in python(
        "import gymnasium; print(gymnasium.make('desalloc_gym:BufferAlloc-v0').action_space)"
    )


def threaded_work():
    envs = gym.make_vec("KanbanLine-v0", 4, threads=2, record=True)
    envs.reset(seed=0)
    record = envs.step([[1, 2, 2, 2, 1]] * 4)[4]["record"][3]
    assert in_background(int, "7").result(timeout=30) == 7  # with a dead pool, the caller would do all the work unseen
    return dg.what_if(record, record.layout.space.all(), threads=2).tolist()


@pytest.mark.filterwarnings("ignore:This process.*is multi-threaded")
def test_a_forked_child_can_use_threads_after_its_parent_has():
    expected = threaded_work()
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=lambda: results.put(threaded_work()), daemon=True)
    child.start()
    assert results.get(timeout=120) == expected


@pytest.mark.filterwarnings("ignore:This process.*is multi-threaded")
@pytest.mark.parametrize("context", ["fork", "spawn", "forkserver"])
def test_workers_have_the_ids_their_own_streams_and_the_right_masks(context):
    threaded_work()
    makers = [lambda: gym.make("desalloc_gym:KanbanLine-v0", actions="move")] * 2
    workers, native = (
        gym.vector.AsyncVectorEnv(makers, context=context),
        gym.make_vec("KanbanLine-v0", 2, actions="move", record=True),
    )
    workers.reset(seed=0)
    native.reset(seed=0)
    info, expected = workers.step([1, 0])[4], native.step([1, 0])[4]
    assert list(info["record"]) == list(expected["record"])
    assert info["time"][0] != info["time"][1]
    assert (np.array(workers.call("action_masks")) == expected["action_mask"]).all()
    assert not expected["action_mask"].all()
    workers.close()


@pytest.mark.filterwarnings("ignore:This process.*is multi-threaded")
@pytest.mark.parametrize("mode", ["async", "vector_entry_point"])
def test_copies_that_are_given_no_seed_get_different_streams(mode):
    """Forked workers begin with the same global generators."""
    forked = {"vector_kwargs": {"context": "fork"}} if mode == "async" else {}
    envs = gym.make_vec("KanbanLine-v0", 2, vectorization_mode=mode, **forked)
    envs.reset()
    first, second = envs.step(np.array([[1, 2, 2, 2, 1]] * 2))[4]["time"]
    envs.close()
    assert first != second


def test_sb3s_own_subprocess_has_the_ids_and_gives_the_masks_of_each_step():
    from sb3_contrib.common.maskable.utils import get_action_masks
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    task = "desalloc_gym:KanbanLine-v0"
    forkserver = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "forkserver"}}
    worker = make_vec_env(task, seed=0, env_kwargs={"actions": "move"}, **forkserver)
    here = gym.make(task, actions="move")
    worker.reset()
    masks = [here.reset(seed=0)[1]["action_mask"]]
    for _ in range(2):
        assert get_action_masks(worker).tolist() == [masks[-1].tolist()]
        move = np.flatnonzero(masks[-1])[1]
        worker.step([move])
        masks.append(here.step(move)[4]["action_mask"])
    worker.close()
    assert masks[0].tolist() != masks[1].tolist()


@pytest.mark.skipif(sys.platform != "linux", reason="getrusage would give the parent's peak, so it reads /proc")
def test_memory_stays_flat_over_a_long_run():
    output = python("""
        import desalloc_gym as dg
        for scale in (1, 10):
            dg.simulate("LossNetwork-v0", time=scale * 10_000)
            env = dg.make_env("BufferAlloc-v0", horizon=scale * 200_000)
            env.reset(seed=0)
            while not env.step([4, 4, 4, 4])[3]:
                pass
            print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """)
    short, long = map(int, output.split())
    assert long < 1.02 * short


@pytest.mark.parametrize("task", ["BufferAlloc-v0", "KanbanLine-v0"])
def test_ctrl_c_stops_a_simulation_that_would_never_end(task):
    code = f"""
        import signal, desalloc_gym as dg
        dg.simulate({task!r}, time=1)
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        dg.simulate({task!r}, time=1e10, regime=0)
    """
    with pytest.raises(subprocess.CalledProcessError) as stopped:
        python(code)
    assert stopped.value.returncode == -signal.SIGINT

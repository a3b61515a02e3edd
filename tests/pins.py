"""What later releases must keep, as stored in tests/pinned. `python tests/pins.py` adds what has no pin yet.

It never rewrites a pin. An episode that has to change needs a new version of its id, or a new scenario format.
"""

import itertools
import json
import tomllib
from pathlib import Path

import gymnasium as gym
import interface
import numpy as np

import desalloc_gym as dg
from desalloc_gym.logs.public.catalogue import DATA_SETS
from desalloc_gym.logs.public.fetching import public_log
from desalloc_gym.registry import ANY_NETWORK, PUBLIC_LOGS, TASKS

PINNED = Path(__file__).parent / "pinned"
TRAJECTORIES, SCENARIOS = PINNED / "trajectories", PINNED / "scenarios"
INTERFACE = PINNED / "interface.txt"
REAL = PINNED / "real"  # only hashes and totals, since the logs are not ours
ADD = "run `python tests/pins.py`, and commit what it adds"
STEPS = 3  # pinned one by one; of the rest, only the end
LONGEST = 36  # numbers of an array

VARIANTS = {
    "BufferAlloc-v0.move": {"actions": "move", "observe": "what-if"},
    "BufferAlloc-v0.options": {"objective": "loss-sum", "interval": {"events": 166}, "horizon": 2_000},
    "KanbanLine-v0.shares": {"actions": "shares", "observe": "what-if"},
    "LossNetwork-v0.relative": {"actions": "relative", "observe": "state"},
    "ServerPool-v0.relative": {"actions": "relative", "observe": "traffic"},
    "Allocation-v0.windows-test": {"scenario": "windows.toml", "split": "test", "observe": "state"},
    "AllocationFamily-v0": {},
    "AllocationFamily-v0.large": {"family": "service", "split": "large", "actions": "shares", "record": False},
    "BufferAllocReactive-v0.station-rewards": {"actions": "relative", "record": False},
    "LossNetwork-v0.move": {"actions": "move", "record": False},
    "OverflowNetwork-v0.shares": {"actions": "shares", "observe": "what-if", "horizon": 100},
}


def cases():
    """The options of each trajectory, by its name, which begins with the id."""
    stored = {f"Allocation-v0.{path.stem}": {"scenario": path.name} for path in sorted(SCENARIOS.glob("*.toml"))}
    return {task: {} for task in TASKS if task not in PUBLIC_LOGS} | VARIANTS | stored


def make(name, options):
    """A pinned episode steps through its lead-in."""
    found = {"scenario": SCENARIOS / options["scenario"], "lead_in": True} if "scenario" in options else {}
    return gym.make(name.split(".")[0], **options | found)


def fingerprint(name, options):
    """What stored policies and results know the scenario by. None for a pool, whose last bits are SciPy's to choose."""
    if name.startswith(ANY_NETWORK):
        return None
    file = SCENARIOS / options["scenario"] if "scenario" in options else TASKS[name.split(".")[0]]
    pooled = "pool" in tomllib.loads(file.read_text(encoding="utf-8")).get("shifts", {})
    return None if pooled else make(name, options).unwrapped.scenario.fingerprint


def play(env, seed, actions):
    """What an episode shows when the actions are taken in turn, again and again."""
    obs, info = env.reset(seed=seed)
    shown, total = {"reset": _figures(obs, info)}, 0.0
    for step, action in enumerate(itertools.cycle(actions), start=1):
        obs, reward, terminated, truncated, info = env.step(action)
        total += reward
        if step <= STEPS:
            shown[f"step {step}"] = {"reward": reward, **_figures(obs, info)}
        if terminated or truncated:
            return shown | {"end": {"steps": step, "terminated": terminated, "return": total, **_figures(obs, info)}}


def _figures(obs, info):
    obs = np.concatenate([obs[key] for key in sorted(obs)], axis=None) if isinstance(obs, dict) else obs
    figures = {"observation": obs} | {key: value for key, value in info.items() if key != "record"}
    if record := info.get("record"):
        figures["record"] = [
            len(record.contents),
            len(record.routes),
            record.arrivals["time"].sum(),
            np.nansum(record.services["duration"]),
        ]
    return {key: _thinned(np.asarray(value)) for key, value in figures.items()}


def _thinned(array):
    """A long array is summed in blocks, with weights, so that a change of any number or of their order shows."""
    if array.size > LONGEST:
        array = np.array([block @ np.arange(1, len(block) + 1) for block in np.array_split(array, 12)])
    return array.tolist()


def _new_trajectory(name, options):
    env, rng = make(name, options), np.random.default_rng(0)
    layout = dg.layout(env)
    env.action_space.seed(0)
    actions = [np.round(env.action_space.sample().astype(float), 2) for _ in range(STEPS)]
    if layout.actions == "allocation":  # two feasible ones near the start, where jobs flow; the third is any vector
        actions[:2] = [layout.space.nearest(layout.start + rng.integers(-2, 3, len(layout.start))) for _ in range(2)]
    actions = [
        action.tolist() if layout.actions in ("shares", "relative") else action.astype(int).tolist()
        for action in actions
    ]
    given = {"options": options, "fingerprint": fingerprint(name, options), "seed": 7, "actions": actions}
    return given | play(env, 7, actions)


def hashes_and_totals(task):
    scenario = dg.load_scenario(task)
    log, test = public_log(PUBLIC_LOGS[task]), dg.evaluate("static", task, seeds=2, reference=None)
    return {
        "fingerprint": scenario.fingerprint,
        "jobs_hash": DATA_SETS[PUBLIC_LOGS[task]].jobs_hash,
        "jobs": len(log.arrival),
        "work": float(np.nansum(log.duration)),
        "objective": test.objective,
    }


def _write(path, table):
    """One key to a line, with numbers to nine digits."""
    table = json.loads(json.dumps(table), parse_float=lambda text: float(f"{float(text):.9g}"))
    lines = (f" {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in table.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    print("wrote", path)


def _add_facts():
    pinned = set(INTERFACE.read_text(encoding="utf-8").splitlines())
    if new := set(filter(interface.documented, interface.facts() - pinned)):
        INTERFACE.write_text("".join(f"{fact}\n" for fact in sorted(pinned | new)), encoding="utf-8")
        print("wrote", INTERFACE)


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for name, options in cases().items():
        if not (TRAJECTORIES / f"{name}.json").exists():
            _write(TRAJECTORIES / f"{name}.json", _new_trajectory(name, options))
    for task in PUBLIC_LOGS:
        if not (REAL / f"{task}.json").exists():
            _write(REAL / f"{task}.json", hashes_and_totals(task))
    _add_facts()

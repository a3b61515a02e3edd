"""A rollout planner on `fork`: try each allocation within one move in a few futures, and take the best.

    python examples/fork_planner.py --task ServerPool-v0

A fork has the true distributions and regime, so the planner is informed: it gets a score, and no rank.
"""

import argparse
import functools

import gymnasium as gym
import numpy as np

import desalloc_gym as dg


class Planner:
    def __init__(self, env: gym.Env, futures: int = 6, depth: int = 8) -> None:
        self.env, self.layout, self.futures, self.depth = env.unwrapped, dg.layout(env), futures, depth

    def reset(self, seed: int | None = None) -> None:
        self.rng = np.random.default_rng(seed)

    def act(self, obs: np.ndarray, info: dict) -> np.ndarray:
        candidates = [info["allocation"], *self.layout.space.neighbours(info["allocation"])]  # a tie stays
        seeds = self.rng.integers(2**63, size=self.futures)  # the same futures for every candidate
        return max(candidates, key=lambda allocation: sum(self.rollout(allocation, seed) for seed in seeds))

    def rollout(self, allocation: np.ndarray, seed: int) -> float:
        future, total = self.env.fork(seed), 0.0
        for _ in range(self.depth):
            _, reward, _, ended, _ = future.step(allocation)
            total += reward
            if ended:
                break
        return total


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Score a rollout planner.")
    parser.add_argument("--task", default="ServerPool-v0", help="an environment id or a scenario file")
    parser.add_argument("--futures", type=int, default=6, help="for each candidate")
    parser.add_argument("--depth", type=int, default=8, help="the steps of a rollout")
    parser.add_argument("--episodes", type=int, default=8)
    parser.add_argument("--horizon", type=float, help="by default the task's")
    args = parser.parse_args()
    planner, options = functools.partial(Planner, futures=args.futures, depth=args.depth), {"horizon": args.horizon}
    for name, agent in (("planner", planner), ("square-root", "square-root"), ("static", "static")):
        result = dg.evaluate(agent, args.task, seeds=range(args.episodes), env_options=options)
        interval = " to ".join(f"{end:.2f}" for end in result.score_interval or ())
        score = result.reason or f"score {result.score:.2f} ({interval})"
        print(f"{name}: objective {result.objective:.4g}, {score}")

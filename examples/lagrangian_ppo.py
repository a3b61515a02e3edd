"""Lagrangian PPO on `Constrained`: spend least on servers, and meet a target.

    python examples/lagrangian_ppo.py

It needs the extra `rl`. The multiplier is the price of a unit of excess. It rises while the policy misses its target
and falls while it does better, so the policy ends near that target, on either side. It therefore trains for a
stricter one than it has to meet.
"""

import argparse
import functools
import tomllib
from collections.abc import Callable

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import desalloc_gym as dg
from desalloc_gym.wrappers import Constrained, Memory

DESK = """
format = 1
control = { resource = "servers", maximum = 30, objective = "service-level", interval.time = 1, horizon.time = 200 }
sources.calls = { arrivals = { law = "exponential", rate = 3 }, next = "desk" }
shifts.every.time = 25  # the demand jumps at random between 3 and 12 calls
changes = [{ sources.calls.arrivals.rate = 12 }]

[stations.desk]
servers = 10
cost = 1
slots = "unlimited"
within = 0.25
service = { law = "lognormal", mean = 1, cv = 0.5 }
patience = { law = "exponential", mean = 2 }
"""
TASK, OPTIONS = dg.parse_scenario(tomllib.loads(DESK)), {"actions": "relative", "observe": "state", "threads": 1}
TARGET, TRAINING_TARGET = "service-level>=90%", "service-level>=91%"
COPIES, GAMMA, FIRST_HELD_OUT = 64, 0.8, 1_000_000


class Lagrangian(gym.vector.VectorWrapper):
    """Takes the price of the excess off the reward, and adjusts that price by projected gradient ascent."""

    def __init__(self, env: gym.vector.VectorEnv, multiplier: float = 1.0, rate: float = 0.01) -> None:
        super().__init__(env)
        self.multiplier, self.rate = multiplier, rate

    def step(self, actions: np.ndarray) -> tuple:
        obs, rewards, terminated, truncated, info = self.env.step(actions)
        self.multiplier = max(self.multiplier + self.rate * info["cost"].mean(), 0.0)
        return obs, rewards - self.multiplier * info["cost"], terminated, truncated, info


def train(steps: int, seed: int) -> PPO:
    torch.set_num_threads(1)
    wrappers = [functools.partial(Constrained, target=TRAINING_TARGET), Lagrangian, Memory]
    envs = VecNormalize(dg.make_sb3_env(TASK, COPIES, wrappers=wrappers, **OPTIONS), gamma=GAMMA)
    model = PPO(
        "MlpPolicy", envs, learning_rate=lambda left: 2e-3 * left, n_steps=32, batch_size=512, n_epochs=4,
        gamma=GAMMA, gae_lambda=0.8, policy_kwargs={"log_std_init": -1.0}, seed=seed,
    )  # fmt: skip
    model.learn(steps)
    print(f"The multiplier ended at {envs.get_attr('multiplier')[0]:.2f}.")
    return model


def held_out(policy: Callable[[np.ndarray], np.ndarray], episodes: int, **options: str) -> tuple[bool, str]:
    """Whether the episodes together meet the target, and their figures."""
    envs = gym.make_vec("Allocation-v0", episodes, scenario=TASK, **OPTIONS | options)
    envs = Memory(Constrained(envs, TARGET))
    obs, _ = envs.reset(seed=FIRST_HELD_OUT)
    rewards, excess, calls, ended = [], 0.0, 0, np.array(False)
    while not ended.any():
        obs, reward, _, ended, info = envs.step(policy(obs))
        rewards.append(reward)
        excess, calls = excess + info["cost"].sum(), calls + info["arrivals"].sum()
    level = info["episode_objective"].mean()
    return excess <= 0, f"{-np.mean(rewards):.2f} servers, mean service level {level:.1%}, excess {excess / calls:+.2%}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train a Lagrangian PPO, and try it on held-out seeds.")
    parser.add_argument("--steps", type=int, default=300_000)
    parser.add_argument("--seed", type=int, default=0, help="of the training")
    parser.add_argument("--episodes", type=int, default=200, help="held out")
    args = parser.parse_args()
    model = train(args.steps, args.seed)
    normalised = model.get_vec_normalize_env().normalize_obs
    met, figures = held_out(lambda obs: model.predict(normalised(obs))[0], args.episodes)  # sampled, as in training
    print(f"PPO {'meets' if met else 'misses'} {TARGET} on {args.episodes} held-out episodes: {figures}")
    for servers in range(TASK.layout.start[0], 31):
        met, figures = held_out(lambda obs, n=servers: np.full((len(obs), 1), n), args.episodes, actions="allocation")
        if met:
            print(f"The fewest fixed servers that meet it: {figures}")
            break

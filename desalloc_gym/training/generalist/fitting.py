"""The replay buffer of examples, and the loss by which the network's curves are fitted to them."""

from typing import Any

import numpy as np
import torch

from desalloc_gym.agents.learned.generalist.features import CONTEXT, EVIDENCE, SERVICE, TRAFFIC, WINDOWS, Features
from desalloc_gym.agents.learned.generalist.network import forward, shapes
from desalloc_gym.training.generalist.experience import Examples
from desalloc_gym.training.generalist.labels import SEGMENTS

MOST_NUMBERS = 400_000_000  # beyond which the older half is forgotten
RECENT = 0.8  # the share of the examples that updates draw on, since the first came from a poor policy

POINTS = torch.tensor([0.21, 0.79])[:, None, None, None]  # Gauss–Legendre, within a segment


def _shapes(nodes: int) -> dict[str, tuple[int, ...]]:
    seen = {"traffic": (len(WINDOWS), TRAFFIC), "service": (len(WINDOWS), SERVICE)}
    seen_too = {"evidence": (EVIDENCE,), "context": (CONTEXT,), "links": (2, nodes)}
    targets = {"places": (SEGMENTS + 1,), "benefits": (SEGMENTS,), "log_scales": (1,), "weights": (SEGMENTS,)}
    return {**seen, **seen_too, **targets}


class Replay:
    """Networks with as many nodes share a table, by (step, node, number), so a batch needs no padding."""

    def __init__(self, tables: list[Any]) -> None:
        self._tables = {table.shape[1]: table for table in tables}
        self._filled = {nodes: len(table) for nodes, table in self._tables.items()}

    def __len__(self) -> int:
        return sum(self._filled.values())

    def tables(self) -> list[Any]:
        return [table[: self._filled[nodes]] for nodes, table in self._tables.items()]

    def add(self, examples: Examples) -> None:
        steps, nodes = examples["context"].shape[:2]
        rows = np.concatenate([examples[name].reshape(steps, nodes, -1) for name in _shapes(nodes)], axis=-1)
        table, filled = self._tables.get(nodes, rows[:0]), self._filled.get(nodes, 0)
        if sum(each.size for each in self.tables()) > MOST_NUMBERS:
            table, filled = table[filled // 2 :], filled - filled // 2
        if filled + steps > len(table):
            table = np.resize(table, (2 * (filled + steps), *rows.shape[1:]))
        table[filled : filled + steps] = rows
        self._tables[nodes], self._filled[nodes] = table, filled + steps

    def batch(self, size: int, rng: np.random.Generator) -> Examples:
        """About `size` nodes, of networks of one size."""
        sizes = sorted(self._filled)
        odds = np.array([self._filled[nodes] * nodes for nodes in sizes], float)
        nodes = int(rng.choice(sizes, p=odds / odds.sum()))
        filled = self._filled[nodes]
        rows = self._tables[nodes][rng.integers(int((1 - RECENT) * filled), filled, -(-size // nodes))]
        shapes = _shapes(nodes)
        parts = np.split(rows, np.cumsum([np.prod(shape) for shape in shapes.values()])[:-1], axis=-1)
        return {name: part.reshape(*rows.shape[:2], *shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def first_weights(width: int, rounds: int, rng: np.random.Generator) -> dict[str, Any]:
    weights = {}
    for name, (inputs, outputs) in shapes(width, rounds).items():
        gain = 0.1 if name in ("windows", "curve") else 0.5 if name.startswith(("update", "all")) else 1.2
        weights[f"{name}.weight"] = (rng.standard_normal((inputs, outputs)) * gain / inputs**0.5).astype(np.float32)
        weights[f"{name}.bias"] = np.zeros(outputs, np.float32)
    return weights


def loss(weights: dict[str, Any], examples: Examples) -> torch.Tensor:
    """That of Poisson regression, which aims at the labels' mean, however noisy they are and whatever their size."""
    batch = {name: torch.from_numpy(values).float() for name, values in examples.items()}
    seen = Features._make(batch[name] for name in Features._fields)
    curves = forward(torch, weights, seen, batch["links"][:, :, 0], batch["links"][:, :, 1])
    places = torch.lerp(batch["places"][..., :-1], batch["places"][..., 1:], POINTS)
    predicted = curves.log_benefits(torch, places).logsumexp(0) - np.log(2) + batch["log_scales"]
    # Beyond these bounds the loss goes on as a line or stays level, so that one wild guess cannot swamp a batch.
    mean = predicted.clip(max=4).exp() * (1 + (predicted - 4).clip(min=0))
    costs = mean - batch["benefits"] * torch.logaddexp(predicted, torch.tensor(-4.0))
    return (batch["weights"] * costs).sum() / len(costs)

"""Fitting the network's curves to the labels."""

from typing import Any

import numpy as np
import torch

from desalloc_gym.agents.learned.generalist.features import Features
from desalloc_gym.agents.learned.generalist.network import forward, shapes
from desalloc_gym.training.generalist.experience import Examples

POINTS = torch.tensor([0.21, 0.79])[:, None, None, None]  # Gauss–Legendre, within a segment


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

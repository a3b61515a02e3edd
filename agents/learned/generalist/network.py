"""The generalist's neural network, written once for NumPy, which runs it, and for PyTorch, which trains it.

Every node has the same weights. A first layer decides how far back each should look. The others pass messages with and
against the flow of jobs, and give each node a curve: the benefit of one unit more, by the units that it has.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from desalloc_gym.agents.learned.generalist.features import (
    CONTEXT,
    EVIDENCE,
    SERVICE,
    TRAFFIC,
    WINDOWS,
    Features,
    Tensor,
)

GATE = 32  # the width of the first layer
OTHER_LAYERS = 6  # besides the three of each round of messages
DERIVED = 5  # inputs, beyond one for each feature
SERVES, LOG_SERVERS, OWN_SHARE = 0, 7, 24  # of the context: whether servers are allocated, and if not their number;
# and whether the objective counts each station's own share of its jobs


class Curves(NamedTuple):
    """Each has a last axis of 1, to go with any number of levels."""

    centre: Tensor  # these two turn places, which are servers or slots, into the usual measure of spare capacity
    spread: Tensor
    height: Tensor
    knee: Tensor
    fall: Tensor
    tail: Tensor

    def log_benefits(self, xp: ModuleType, places: Tensor) -> Tensor:
        """Over the node's `scale`. Whatever the weights, they fall as the places rise."""
        spare = (places - self.centre) / self.spread
        return self.height - _softplus(xp, (spare - self.knee) * self.fall) - self.tail * xp.arcsinh(spare)


def shapes(width: int, rounds: int) -> dict[str, tuple[int, int]]:
    """The inputs and outputs of each layer, whose arrays are NAME.weight and NAME.bias."""
    layers = {"look": (EVIDENCE, GATE), "windows": (GATE, 2 * len(WINDOWS))}
    layers |= {"read": (TRAFFIC + SERVICE + DERIVED + CONTEXT, width), "embed": (width, width)}
    for number in range(rounds):
        layers |= {f"hear{number}": (3 * width, width), f"all{number}": (2 * width, width)}
        layers[f"update{number}"] = (width, width)
    return layers | {"last": (width, width), "curve": (width, 4)}


def forward(xp: ModuleType, weights: dict[str, Tensor], seen: Features, downstream: Tensor, upstream: Tensor) -> Curves:
    """`xp` is `numpy` or `torch`. The last two are matrices by (node, node that it hears), dense or sparse."""

    def layer(name: str, x: Tensor) -> Tensor:
        return x @ weights[f"{name}.weight"] + weights[f"{name}.bias"]

    def mixed(scores: Tensor, windows: Tensor) -> Tensor:
        shares = xp.exp(scores - xp.amax(scores, axis=-1, keepdims=True))
        return (shares[..., None] * windows).sum(axis=-2) / shares.sum(axis=-1, keepdims=True)

    scores = layer("windows", _relu(layer("look", seen.evidence)))
    traffic = mixed(scores[..., : len(WINDOWS)], seen.traffic)
    service = mixed(scores[..., len(WINDOWS) :], seen.service)
    rate, places, lost, *others, serving, blocked, jobs, estimate = (traffic[..., i : i + 1] for i in range(TRAFFIC))
    mean, square, services = (service[..., i : i + 1] for i in range(SERVICE))
    serves, log_servers, own_share = (seen.context[..., i : i + 1] for i in (SERVES, LOG_SERVERS, OWN_SHARE))
    load = rate * mean + 1e-4
    centre, spread, use = serves * load, xp.sqrt(load + 1), load * xp.exp(-log_servers)
    inputs = [
        xp.log(load) / 2,
        xp.arcsinh((places - centre) / spread),
        *(lost, *others, serving, blocked, jobs),
        xp.arcsinh(20 * estimate),
        xp.log(mean),
        xp.log((square / mean**2).clip(min=0.9) - 0.85),  # of the variability
        services,
        (1 - serves) * (3 * use.clip(max=2) - 2),
        xp.log(lost + 0.003) / 2 + 2,
        xp.log(blocked + 0.01) / 2 + 1.5,
        xp.log((1.01 - serving - blocked).clip(min=0.01)),  # of the idle time
        (1 - serves) * (5 * (use / xp.amax(use, axis=-2, keepdims=True)) - 4),  # how near it is to the bottleneck
        seen.context,
    ]
    state = layer("embed", _relu(layer("read", xp.concatenate(inputs, axis=-1))))
    for number in range((len(weights) // 2 - OTHER_LAYERS) // 3):
        heard = layer(f"hear{number}", xp.concatenate([state, downstream @ state, upstream @ state], axis=-1))
        whole = xp.concatenate([state.mean(axis=-2, keepdims=True), xp.amax(state, axis=-2, keepdims=True)], axis=-1)
        state = state + layer(f"update{number}", _relu(heard + layer(f"all{number}", whole)))
    out = layer("curve", _relu(layer("last", state)))
    height, fall = out[..., :1] - 2 * (1 - serves), xp.exp(out[..., 2:3].clip(min=-5, max=3))
    height = height - own_share * xp.log(rate + 1e-4)
    return Curves(centre, spread, height, out[..., 1:2], fall, _softplus(xp, out[..., 3:] - 2 * serves))


def _softplus(xp: ModuleType, x: Tensor) -> Tensor:
    return _relu(x) + xp.log1p(xp.exp(-abs(x)))


def _relu(x: Tensor) -> Tensor:
    return np.maximum(x, 0) if isinstance(x, np.ndarray) else x.relu()

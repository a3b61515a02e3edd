"""The SB3 models, and their weights as plain arrays."""

import inspect
from typing import Any

import numpy as np
import torch
from pydantic import TypeAdapter, ValidationError
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from desalloc_gym.training.settings import Method, Settings
from desalloc_gym.training.training_env import PeerAdvantages
from desalloc_gym.util.errors import suggest, whole_number

ALGORITHMS: dict[str, Any] = {"PPO": PPO, "MaskablePPO": MaskablePPO, "DQN": DQN, "SAC": SAC}
_RESERVED = {"policy", "env", "policy_kwargs", "seed", "device", "_init_setup_model"}
_COUNTS = {"n_steps", "n_epochs", "batch_size", "buffer_size", "train_freq", "target_update_interval"}


class StationNetwork(nn.Module):
    """One network gives every entry's output, from its own row, the mean of all rows, and a bias of its own."""

    def __init__(self, entries: int, width: int, hidden: list[int]) -> None:
        super().__init__()
        self.shape, self.latent_dim_pi, self.latent_dim_vf = (-1, entries, width), entries, hidden[0]
        sizes = [width, *hidden, 1]
        self.layers = nn.ModuleList(map(nn.Linear, sizes, sizes[1:]))
        self.context = nn.Linear(width, hidden[0], bias=False)
        self.identity = nn.Parameter(torch.zeros(entries, hidden[0]))
        self.critic = nn.Sequential(nn.Linear(width, hidden[0]), nn.ReLU())

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: torch.Tensor) -> Any:
        rows = features.view(self.shape)
        first, *others = self.layers
        x = first(rows) + self.identity + self.context(rows.mean(dim=1, keepdim=True))
        for layer in others:
            x = layer(x.relu())
        return x[..., 0]

    def forward_critic(self, features: torch.Tensor) -> Any:
        return self.critic(features.view(self.shape)).mean(dim=1)


class StationPolicy(ActorCriticPolicy):
    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor: Any = StationNetwork(*self.observation_space.shape, self.net_arch)  # type: ignore[misc,call-arg]

    def _build(self, lr_schedule: Any) -> None:
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        self.init_weights(self.mlp_extractor.layers[-1], gain=0.01)
        self.init_weights(self.mlp_extractor.context, gain=0.1)
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]


def new_model(method: Method, settings: Settings, env: VecNormalize, seed: int) -> Any:
    algorithm, arguments = ALGORITHMS[method.algorithm], settings.model_extra or {}
    _check_arguments(algorithm, arguments)
    network = {"net_arch": settings.network, "activation_fn": nn.ReLU, "optimizer_kwargs": {"fused": True}}
    if arguments.get("use_sde"):
        if settings.shared or algorithm is not PPO:
            raise ValueError("use_sde works only for ppo and ppo-whatif, with shared = false")
        network["log_std_init"] = -2.0  # this noise is summed over the last layer's units
    if settings.baseline == "advantages":
        arguments = arguments | {
            "rollout_buffer_class": PeerAdvantages,
            "rollout_buffer_kwargs": {"group": settings.group},
        }
    try:
        return algorithm(
            StationPolicy if settings.shared else "MlpPolicy",
            env,
            learning_rate=lambda left: settings.learning_rate * (0.1 + 0.9 * max(left, 0.0)),
            gamma=settings.gamma,
            policy_kwargs=network,
            seed=seed,
            device="cpu",
            **arguments,
        )
    except (AssertionError, TypeError, ValueError) as error:
        raise ValueError(f"{method.algorithm} refuses these settings: {error}") from None


def _check_arguments(algorithm: Any, arguments: dict[str, Any]) -> None:
    """SB3 would meet a value of the wrong type, or a count of 0, only in the middle of training."""
    known = {name: p.annotation for name, p in inspect.signature(algorithm).parameters.items() if name not in _RESERVED}
    for name, value in arguments.items():
        if name not in known:
            remedy = suggest(name, [*Settings.model_fields, *known])
            raise ValueError(f"{algorithm.__name__} has no setting {name!r}; {remedy}")
        try:
            TypeAdapter(known[name], config={"arbitrary_types_allowed": True}).validate_python(value, strict=True)
        except ValidationError as error:
            raise ValueError(f"{name}: {error.errors()[0]['msg'].lower()}, not {value!r}") from None
        if name in _COUNTS:
            whole_number(name, value)


def exported(model: Any) -> dict[str, Any]:
    """The arrays of a `Policy` that acts as the model does."""
    policy, env = model.policy, model.get_vec_normalize_env()
    if isinstance(model, DQN):
        modules = [*policy.q_net.q_net]
    elif isinstance(model, SAC):
        modules = [*policy.actor.latent_pi, policy.actor.mu]
    elif isinstance(policy, StationPolicy):
        modules = [*policy.mlp_extractor.layers]
    else:
        modules = [*policy.mlp_extractor.policy_net, policy.action_net]
    tensors: dict[str, Any] = {}
    for number, layer in enumerate(module for module in modules if isinstance(module, nn.Linear)):
        tensors |= {f"weight{number}": layer.weight, f"bias{number}": layer.bias}
    if isinstance(policy, StationPolicy):
        network = policy.mlp_extractor
        tensors |= {"bias0": tensors["bias0"] + network.identity, "context": network.context.weight}
    scaling = {"mean": env.obs_rms.mean.copy(), "deviation": np.sqrt(env.obs_rms.var + env.epsilon)}
    return scaling | {name: tensor.detach().numpy().copy() for name, tensor in tensors.items()}

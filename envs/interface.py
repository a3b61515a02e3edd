"""An environment's layout, together with the meaning of its actions and observations."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from desalloc_gym.envs.actions import encode, move_names
from desalloc_gym.envs.observations import observation_names
from desalloc_gym.envs.scales import Scales
from desalloc_gym.model import Allocation, Layout, Scenario, Span


class EnvLayout(Layout):
    actions: str  # the form of action
    observe: str
    _current: Callable[[], Allocation] | None
    _scales: Scales  # these two are for a trained policy, to compare with those of its training
    _interval: Span

    def __init__(
        self, scenario: Scenario, actions: str, observe: str, current: Callable[[], Allocation] | None = None
    ) -> None:
        vars(self).update(vars(scenario.layout), actions=actions, observe=observe, _current=current)
        vars(self).update(_scales=Scales.of(scenario), _interval=scenario.interval)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_current": None}  # a stored agent does not take its environment along

    @property
    def observations(self) -> tuple[str, ...]:
        """The name of each entry of an observation."""
        return observation_names(self, self.observe)

    @property
    def moves(self) -> tuple[str, ...]:
        """The name of each action of the form "move"."""
        return move_names(self.space)

    def to_action(self, allocation: ArrayLike, current: ArrayLike | None = None) -> Any:
        """The action that gives this allocation.

        A move goes one unit toward it, and a relative action as far as it can.

        Args:
            allocation: The units of each entry, which must be feasible.
            current: The allocation in force. Moves and relative actions need it on a vector environment.
        """
        wanted = self.space.check(allocation)
        if self.actions not in ("move", "relative"):
            return encode(self.space, self.actions, wanted, wanted)
        if current is None and self._current is None:
            raise ValueError(f'an action of the form "{self.actions}" depends on the allocation in force; pass current')
        current = self._current() if current is None else current  # type: ignore[misc]
        return encode(self.space, self.actions, wanted, self.space.check(current))


def layout(env: Any) -> EnvLayout:
    """What an agent may know of an environment: its network, and the meaning of its actions and observations.

    Args:
        env: A single or a vector environment, of Gymnasium or Stable-Baselines3, under any wrappers. Of several copies,
            the first is described.
    """
    inner = getattr(env, "unwrapped", None)
    found = inner.get_attr("layout", 0)[0] if hasattr(inner, "env_method") else getattr(inner, "layout", None)  # type: ignore[union-attr]
    if found is None and hasattr(inner, "get_attr"):
        found = inner.get_attr("layout")[0]  # type: ignore[union-attr]
    if not isinstance(found, EnvLayout):
        raise ValueError(f"{env!r:.80} is not an environment of desalloc-gym")
    return found

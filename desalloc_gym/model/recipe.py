"""A loaded scenario as JSON, so that an environment can be made again from its Gymnasium spec, as Minari does."""

import json
from typing import Any, Self

from desalloc_gym.model.scenario import Scenario


class Recipe(dict[str, Any]):
    """The tables that a scenario was read from, and its options. In this process it also holds the scenario itself."""

    scenario: Scenario | None = None

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        spans = {
            name: {span.unit: span.amount} for name in ("interval", "horizon") if (span := getattr(scenario, name))
        }
        options: dict[str, Any] = spans | {"objective": str(scenario.layout.objective)}
        if windows := scenario.windows:
            options |= {"split": windows.split, "lead_in": windows.lead_in}
        recipe = cls(json.loads(scenario.source), options=options, fingerprint=scenario.fingerprint)
        recipe.scenario = scenario
        return recipe

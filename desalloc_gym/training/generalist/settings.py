"""The settings of a run of the generalist."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt

from desalloc_gym.training.settings import read_tables, validated
from desalloc_gym.util.errors import suggest

OF_NETWORK = ("width", "rounds", "estimates")  # a run that starts from another's weights keeps these
FINE_TUNING = {"steps": 12_000, "learning_rate": 3e-4}
FEW_TASKS = {"steps": 36_000}


class GeneralistSettings(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    steps: PositiveInt = 120_000  # intervals that the policy runs for
    width: Annotated[int, Field(ge=1, le=1024)] = 48  # of each node's state
    rounds: Annotated[int, Field(ge=0, le=32)] = 3  # of messages
    estimates: bool = False  # whether it also sees what-if estimates
    jobs: Annotated[int, Field(ge=10, le=10**6)] = 1000  # at an average station, in each run behind a label
    updates: PositiveInt = 12  # after each episode
    batch: Annotated[int, Field(ge=1, le=10**5)] = 512  # nodes in each update
    learning_rate: PositiveFloat = 2e-3  # falls linearly to 0
    weight_decay: Annotated[float, Field(ge=0)] = 0.05
    curve_seeds: Annotated[int, Field(ge=0, le=100)] = 4  # episodes behind each point of a single task's curve


def generalist_settings(
    changes: dict[str, Any], file: Path | None = None, families: bool = True, start: dict[str, Any] | None = None
) -> GeneralistSettings:
    """The defaults, then the table [generalist] of `file`, then `changes`. `start` has those of the first weights."""
    asked = (read_tables(file).get("generalist", {}) if file else {}) | changes
    for name in asked.keys() - GeneralistSettings.model_fields.keys():
        raise ValueError(f"generalist has no setting {name!r}; {suggest(name, GeneralistSettings.model_fields)}")
    kept = {name: start[name] for name in OF_NETWORK} if start else {}
    for name in [name for name in kept if asked.get(name, kept[name]) != kept[name]]:
        raise ValueError(f"the weights of --from have {name} = {kept[name]}; to change it, leave out --from")
    defaults = FINE_TUNING if start else {} if families else FEW_TASKS
    return validated(GeneralistSettings, defaults | kept | asked, file)

"""The settings of a training run, from the shipped ones and the user's changes to them."""

import difflib
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt, ValidationError

from desalloc_gym.model.reader.toml import parse_toml
from desalloc_gym.registry import OPTIONS, TASKS
from desalloc_gym.util import limits
from desalloc_gym.util.errors import suggest
from desalloc_gym.util.files import check_format

Model = TypeVar("Model", bound=BaseModel)

FORMAT = 1
SHIPPED = Path(__file__).with_name("settings.toml")

OF_NETWORK = ("width", "rounds", "estimates")  # a run that starts from another's weights keeps these
FINE_TUNING = {"steps": 12_000, "learning_rate": 3e-4}
FEW_TASKS = {"steps": 36_000}


class Method(NamedTuple):
    algorithm: str
    actions: str
    observe: str
    head: str  # how the network's outputs become an action


METHODS = {
    "ppo": Method("PPO", "shares", "traffic", "mean"),
    "ppo-whatif": Method("PPO", "shares", "what-if", "mean"),
    "maskable-ppo": Method("MaskablePPO", "move", "traffic", "masked"),
    "dqn": Method("DQN", "move", "traffic", "greedy"),
    "sac": Method("SAC", "shares", "traffic", "tanh"),
}


class Settings(BaseModel):
    """settings.toml explains each. Any other key is an argument of the algorithm's constructor."""

    model_config = ConfigDict(extra="allow", frozen=True, strict=True, allow_inf_nan=False)

    steps: PositiveInt
    copies: PositiveInt
    group: PositiveInt
    baseline: Literal["peers", "advantages", "static", "none"]
    memory: list[Annotated[float, Field(ge=1)]]
    network: Annotated[list[Annotated[int, Field(ge=1, le=limits.LAYER_WIDTH)]], Field(min_length=1)]
    shared: bool
    step: PositiveFloat
    reach: PositiveFloat
    carry: Annotated[float, Field(ge=0, le=1)]
    learning_rate: PositiveFloat
    gamma: Annotated[float, Field(ge=0, le=1)]
    curve_seeds: Annotated[int, Field(ge=0, le=100)]
    actions: Literal["shares", "relative", "move"] | None = None
    observe: Literal["traffic", "state"] | None = None
    lead_in: Annotated[int, Field(ge=0)] | None = None

    def method(self, agent: str) -> Method:
        """The agent's own, with these choices where its algorithm allows them. ppo-whatif keeps its observation."""
        own = METHODS[agent]
        free = own.algorithm == "PPO" or (own.actions != "move" and self.actions != "move")
        return own._replace(
            actions=self.actions if self.actions and free else own.actions,
            observe=self.observe if self.observe and own.observe != "what-if" else own.observe,
        )


def load_settings(agent: str, task: str = "", file: Path | None = None, /, **changes: Any) -> Settings:
    """Later ones win: the shipped [all], [AGENT] and [AGENT.TASK], the same tables of `file`, and then `changes`.

    The table of a scenario file is named by its path, or by its name without folder and suffix.
    """
    if agent not in METHODS:
        raise ValueError(f"there is no learned agent {agent!r}; {suggest(agent, [*METHODS, 'generalist'])}")
    values: dict[str, Any] = {}
    for tables in map(read_tables, filter(None, (SHIPPED, file))):
        for name in ("all", *(["ppo"] if agent == "ppo-whatif" else []), agent):
            values |= _for_task(tables.get(name, {}), name, task)
    values = OPTIONS.get(task, {}) | values
    where = f"{file}: " if file else ""
    settings = validated(Settings, values | changes, file)
    if settings.copies % settings.group:
        raise ValueError(f"{where}copies must be a multiple of group, which is {settings.group}")
    if settings.group == 1 and settings.baseline != "none":
        raise ValueError(f'{where}a baseline needs a group of 2 or more; raise group, or set baseline = "none"')
    if settings.baseline == "advantages" and METHODS[agent].algorithm != "PPO":
        raise ValueError(f'{where}only ppo and ppo-whatif can have baseline = "advantages"; set baseline = "peers"')
    if settings.shared and METHODS[agent].algorithm != "PPO":
        raise ValueError(f"{where}only ppo and ppo-whatif can share weights between stations; set shared = false")
    return settings


def validated(model: type[Model], values: dict[str, Any], file: Path | None) -> Model:
    try:
        return model(**values)
    except ValidationError as error:
        first, where = error.errors()[0], f"{file}: " if file else ""
        raise ValueError(f"{where}{first['loc'][0]}: {first['msg'].lower()}, not {first['input']!r}") from None


def _for_task(table: dict[str, Any], agent: str, task: str) -> dict[str, Any]:
    values = {key: value for key, value in table.items() if not isinstance(value, dict)}
    tables, path = [key for key in table if key not in values], Path(task)
    own = [name for name in tables if name in (task, path.stem)]
    unknown = [name for name in tables if name not in TASKS and not (path.parent / f"{name}.toml").exists()]
    if not own and (close := difflib.get_close_matches(path.stem, unknown, n=1, cutoff=0.7)):
        raise ValueError(
            f"the settings have a table [{agent}.{close[0]}], but this task's is [{agent}.{path.stem}]; rename it or, "
            f"if it is for another task, add an empty [{agent}.{path.stem}]"
        )
    for name in own:
        values |= table[name]
    return values


def read_tables(file: Path) -> dict[str, Any]:
    try:
        tables = parse_toml(file.read_bytes())
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    check_format(file, tables.pop("format", FORMAT), FORMAT)
    for name, table in tables.items():
        if name not in ("all", "generalist", *METHODS) or not isinstance(table, dict):
            raise ValueError(f"{file}: {name} is not an agent's table; put settings under [all] or, say, [ppo]")
    return tables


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

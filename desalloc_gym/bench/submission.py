"""The file of a submission: an agent's allocations and objectives in every episode, as JSON.

It may come from a stranger. So reading it takes bounded time and memory, and none of its text is used as a path.
"""

import json
import lzma
from collections import Counter
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from desalloc_gym.model import Scenario
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.registry import SUITES
from desalloc_gym.report import printable
from desalloc_gym.util import limits
from desalloc_gym.util.files import atomic_write, check_format
from desalloc_gym.util.package import PACKAGE
from desalloc_gym.util.seeds import FIRST_EVALUATION_SEED

FORMAT = 1
KEYS = 50  # of one JSON object
XZ = b"\xfd7zXZ\x00"  # how a compressed file begins

SHIPPED = PACKAGE / "bench" / "submissions"  # SUITE/AGENT.json.xz, and others' files in contributed/
SUBMITTED_SUITES = ("core", "sequential", "real", "transfer")

Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(printable)]
Remark = Annotated[str, Field(max_length=500), AfterValidator(printable)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, allow_inf_nan=False)


class SubmittedEpisode(_Strict):
    run: int
    seed: int
    objective: float
    allocations: Annotated[list[str], Field(fail_fast=True)]


class SubmittedTask(_Strict):
    """One agent on one task. A replay checks the fingerprint and the episodes, and the rest is declared."""

    task: Name
    fingerprint: Name
    versions: dict[Name, Name]
    informed: bool
    training_steps: Annotated[int, Field(ge=0, le=10**18)] | None
    seconds_per_decision: Annotated[float, Field(ge=0, le=10**6)]
    episodes: Annotated[list[SubmittedEpisode], Field(min_length=1, fail_fast=True)]

    @property
    def seeds(self) -> int:
        return len({episode.seed for episode in self.episodes})

    @property
    def runs(self) -> int:
        return len({episode.run for episode in self.episodes})

    def is_on(self, scenario: Scenario) -> bool:
        return self.fingerprint == scenario.portable_fingerprint

    def mismatch(self, scenario: Scenario, file: Path) -> ValueError:
        return ValueError(
            f"{file} was made on another version of {self.task}: its fingerprint is {self.fingerprint}, and here it is "
            f"{scenario.portable_fingerprint}. Its agent has to be run again on this one"
        )


class Submission(_Strict):
    format: int
    agent: Name
    told: Remark  # what the agent was told, beyond what it observes
    link: Remark
    tasks: Annotated[list[SubmittedTask], Field(min_length=1, fail_fast=True)]

    def on(self, scenario: Scenario, file: Path) -> SubmittedTask | None:
        """Its episodes on this scenario, under this name or else any. Those on another version of it are refused."""
        same, name = [each for each in self.tasks if each.is_on(scenario)], task_name(scenario)
        own = min(same, key=lambda each: each.task != name, default=None)
        if own is None and (other := next((each for each in self.tasks if each.task == name), None)):
            raise other.mismatch(scenario, file)
        return own


def read_submission(path: Path) -> Submission:
    """Raises `ValueError` for a file that is damaged, too large, or leaves out episodes."""
    content, damaged = _content(path), f"{path} is damaged, or is not from desalloc submit"
    try:
        stored = json.loads(content, object_pairs_hook=_object)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{damaged}: {printable(str(error))}") from None
    if not (isinstance(stored, dict) and "agent" in stored and stored.get("format") in range(1, 1000)):
        raise ValueError(f"{damaged}: it names no agent, or no format")
    check_format(path, stored["format"], FORMAT)
    try:
        submission = Submission.model_validate(stored)
    except ValidationError as error:
        raise ValueError(f"{damaged}: {explained(error)}") from None
    _check_episodes(submission, path)
    return submission


def write_submission(path: Path, submission: Submission) -> None:
    """A name that ends in .xz is compressed. A file that no one could read back is not written."""
    content = json.dumps(submission.model_dump(), indent=1).encode() + b"\n"
    _check_size(content, path)
    _check_episodes(submission, path)
    with atomic_write(path) as draft:
        draft.write_bytes(lzma.compress(content) if path.suffix.lower() == ".xz" else content)


def explained(error: ValidationError) -> str:
    """The first fault, with its place."""
    first = error.errors(include_url=False, include_input=False, include_context=False)[0]
    place = ".".join(str(key)[:40] for key in first["loc"])
    return printable(f"{place}: {first['msg']}" if place else first["msg"])


def shipped_folder(task: str) -> Path | None:
    """That of the shipped agents' submissions on this id, if they have any."""
    return next((SHIPPED / suite for suite in SUBMITTED_SUITES if task in SUITES[suite]), None)


def shipped_files() -> list[Path]:
    return sorted(SHIPPED.glob("*/*.json.xz"))


def contributed_files() -> list[Path]:
    """The shipped submissions of agents that are not in the package."""
    return [file for file in shipped_files() if file.parent.name == "contributed"]


def _content(path: Path) -> bytes:
    with path.open("rb") as file:
        content = file.read(limits.SUBMISSION_BYTES + 1)
    if content.startswith(XZ) and len(content) <= limits.SUBMISSION_BYTES:
        unpacker = lzma.LZMADecompressor(memlimit=2 * limits.SUBMISSION_BYTES)
        try:
            content = unpacker.decompress(content, limits.SUBMISSION_BYTES + 1)
        except lzma.LZMAError as error:
            raise ValueError(f"{path} is damaged: it cannot be unpacked ({error})") from None
        if len(content) <= limits.SUBMISSION_BYTES and (unpacker.unused_data or not unpacker.eof):
            raise ValueError(f"{path} is damaged: it is cut short, or goes on past its end")
    _check_size(content, path)
    return content


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """A key that came twice would show a reader one value, and a replay another."""
    if len(pairs) > KEYS or len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"an object has a key twice, or more than {KEYS} keys")
    return found


def _check_size(content: bytes, path: Path) -> None:
    """A value takes far more memory than its text, so values are counted too."""
    if len(content) > limits.SUBMISSION_BYTES:
        passed = f"{limits.SUBMISSION_BYTES // 2**20} MB, once unpacked"
    elif sum(map(content.count, (b",", b"[", b"{"))) > limits.SUBMISSION_VALUES:
        passed = f"{limits.SUBMISSION_VALUES:,} values"
    else:
        return
    raise ValueError(f"{path} is over a submission's limit of {passed}; submit fewer tasks in one file")


def _check_episodes(submission: Submission, path: Path) -> None:
    """Every training run has the first evaluation seeds, in order, so that no episode can be picked or left out."""
    if sum(len(task.episodes) for task in submission.tasks) > limits.SUBMITTED_EPISODES:
        raise ValueError(f"{path} is over a submission's limit of {limits.SUBMITTED_EPISODES:,} episodes")
    counts = Counter((task.task, task.fingerprint) for task in submission.tasks)
    for task in submission.tasks:
        if counts[task.task, task.fingerprint] > 1:
            raise ValueError(f"{path} has {task.task} twice")
        if task.runs > limits.SUBMITTED_RUNS:
            raise ValueError(f"{path} is over the limit of {limits.SUBMITTED_RUNS} training runs on {task.task}")
        seeds, found = task.seeds, [(episode.run, episode.seed) for episode in task.episodes]
        for place in range(max(len(found), task.runs * seeds)):
            run, seed = place // seeds, FIRST_EVALUATION_SEED + place % seeds
            if found[place : place + 1] != [(run, seed)]:
                raise ValueError(
                    f"{path}: episode {place + 1} of {task.task} should be run {run}, seed {seed}. A submission has "
                    "the first evaluation seeds in order, for every training run"
                )

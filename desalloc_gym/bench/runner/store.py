"""The folder of results: one file for each finished episode, an index of them by agent and task, and the reports."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import SoftFileLock, Timeout

from desalloc_gym.bench.episode import Episode
from desalloc_gym.bench.runner.episode_requests import EpisodeRequest, Pairing, Result
from desalloc_gym.bench.runner.versions import file_hash
from desalloc_gym.model.fingerprint import fingerprint
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.util.files import check_format

FORMAT = 1  # of every file in the folder
FIRST_REPORTS = ("index.html", "leaderboard.json", "episodes.csv", "leaderboard.md", "leaderboard.tex")
REPORTS = (*FIRST_REPORTS, "scores.csv", "scores.pdf")


@dataclass(frozen=True)
class Entry:
    """Where the episodes are that an agent last finished on a task."""

    folder: Path
    agent: str
    task: str  # the id, or the name of the file
    scenario: str  # its portable fingerprint
    runs: int
    seeds: list[int]
    training_steps: int | None
    versions: dict[str, str]
    shipped_agent: bool  # with its own options

    def files(self) -> list[Path]:
        return [self.folder / f"{run}-{seed}.json" for run in range(self.runs) for seed in self.seeds]


class Store:
    """Every file appears whole or not at all, so neither a kill, a full disk nor a second run can damage one."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        try:
            _check_reports(folder)
            (self.folder / "episodes").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OSError(f"{folder}: cannot hold the results ({error.strerror}); choose another --out") from None

    def recall(self, request: EpisodeRequest) -> Result | None:
        """None if the episode is not stored, its file is damaged, or a file that the agent read has changed."""
        stored = read_episode(self._path(request))
        if stored is None or stored["format"] != FORMAT or stored["key"] != request.pairing.key:
            return None
        result = Result(Episode(**stored["episode"]), stored["timeline"], stored["files"], stored["allocations"])
        pairing, run, seed = request
        own = (result.episode.run, result.episode.seed) == (run, seed)
        known = pairing.spec.hashes
        fresh = all((known.get(path) or file_hash(path)) == content for path, content in result.files.items())
        return result if own and fresh else None

    def remember(self, request: EpisodeRequest, result: Result) -> None:
        _write(self._path(request), {"key": request.pairing.key, **request.pairing.identity, **asdict(result)})

    def enter(self, task: str, agent: str, pairing: Pairing | None) -> None:
        """Note an agent's finished episodes for `submit`, in place of any earlier ones. None is for a failure."""
        path = self.folder / "episodes" / f"{fingerprint([task, agent])}.json"
        if pairing is None:
            path.unlink(missing_ok=True)
            return
        entry = {
            "agent": agent,
            "task": task_name(pairing.scenario),
            "scenario": pairing.scenario.portable_fingerprint,
            "runs": len(pairing.runs),
            "seeds": pairing.seeds,
            "training_steps": pairing.training_steps,
            "versions": pairing.versions,
            "shipped_agent": pairing.spec.form == "name" and not pairing.spec.options and agent == pairing.spec.target,
        }
        _write(path, {"key": pairing.key, "entry": entry})

    def forget(self, request: EpisodeRequest) -> None:
        self._path(request).unlink(missing_ok=True)

    def publish(self, reports: Mapping[str, str | bytes]) -> None:
        """Replace the reports together, once all are written, so that they come from one run."""
        with contextlib.ExitStack() as stack:
            drafts = {name: stack.enter_context(_draft(self.folder / name, text)) for name, text in reports.items()}
            lock = self.folder / "episodes" / ".publishing"  # a plain file, since some file systems have no flock
            try:
                stack.enter_context(SoftFileLock(lock, timeout=5))
            except Timeout:  # its holder was killed
                lock.unlink(missing_ok=True)
            for name, draft in drafts.items():
                draft.replace(self.folder / name)

    def _path(self, request: EpisodeRequest) -> Path:
        return self.folder / "episodes" / request.pairing.key / f"{request.run}-{request.seed}.json"


def read_episode(path: Path) -> dict[str, Any] | None:
    """None if the file is missing or damaged."""
    try:
        stored = json.loads(path.read_bytes())
        return stored if stored.pop("checksum") == fingerprint(stored) else None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def read_entries(folder: Path) -> list[Entry]:
    """The index of a folder, oldest first."""
    entries = []
    for path in sorted(folder.glob("episodes/*.json"), key=lambda path: (path.stat().st_mtime_ns, path)):
        if (stored := read_episode(path)) is None:
            raise ValueError(f"{path} is damaged; delete it, and repeat the leaderboard's command")
        check_format(path, stored["format"], FORMAT)
        entries.append(Entry(path.with_name(stored["key"]), **stored["entry"]))
    return entries


def _write(path: Path, content: dict[str, Any]) -> None:
    stored = {"format": FORMAT} | content
    with _draft(path, json.dumps(stored | {"checksum": fingerprint(stored)})) as draft:
        draft.replace(path)


def _check_reports(folder: Path) -> None:
    """Refuse a folder in which the reports would replace a user's own files, or those of a newer version."""
    try:
        stored = json.loads((folder / "leaderboard.json").read_bytes())
        number = int(stored["format"]) if "rows" in stored else None
    except (OSError, ValueError, LookupError, TypeError, OverflowError):
        number = None
    if number is not None and number > FORMAT:
        raise ValueError(
            f"{folder} holds results of format {number}, and this version writes format {FORMAT}; "
            "upgrade desalloc-gym, or choose another --out"
        )
    written: tuple[str, ...] = REPORTS if (folder / "episodes").is_dir() else ()
    if number is not None:  # earlier releases wrote fewer reports, and did not list them
        written = REPORTS if "files" in stored else FIRST_REPORTS
    for name in REPORTS:
        if name not in written and (folder / name).exists():
            raise ValueError(f"{folder / name} is not from a leaderboard, and would be replaced; choose another --out")


@contextlib.contextmanager
def _draft(path: Path, content: str | bytes) -> Iterator[Path]:
    """A file beside `path` with this content safely on the disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    except OSError as error:
        if error.errno is None:  # already explained, by an inner draft
            raise
        raise OSError(
            f"{path}: cannot be written ({error.strerror}). The episodes stored so far are safe; "
            "put that right and repeat the command to go on from them"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()

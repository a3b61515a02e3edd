"""The forms of `--agent`: a name with its options, `module:factory`, `file.py:factory`, a folder and an SB3 `.zip`.

Any of them may have `NAME=` in front, and `{task}` within. A pattern such as `runs/*.zip` is several training runs.
"""

import contextlib
import functools
import glob
import hashlib
import importlib.util
import os
import pickle
import re
import sys
import tempfile
import types
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from desalloc_gym.agents.factories import Named
from desalloc_gym.agents.learned.adapter import sb3_agent
from desalloc_gym.agents.learned.loading import load_policy
from desalloc_gym.bench.runner.pickling import module_of, pickled
from desalloc_gym.bench.runner.users_code import users_code
from desalloc_gym.bench.runner.versions import file_hash
from desalloc_gym.model import Scenario
from desalloc_gym.model.reader.loading import task_name
from desalloc_gym.registry import AGENTS, SHIPPED_AGENTS, load_plugins
from desalloc_gym.util.errors import NotApplicable, suggest

FORMS = "a name, name:option=value, module:factory, file.py:factory, a folder written by desalloc train, or an SB3 .zip"
OPTIONS = "give each option once and with its value, as in twa-descent:moves=4"
CODE = re.compile(r".*\.py:|[\w.-]{2,}:")  # a factory, or a name with options, and so no pattern of files


class BadAgent(ValueError):
    """What `--agent` names does not exist, or is not an agent."""


@dataclass(frozen=True)
class AgentSpec:
    """An agent as text and bytes, from which any process can build it afresh."""

    label: str
    form: Literal["name", "registered", "module", "file", "models", "pattern"]
    target: str  # a name, a module, an absolute path, or a pattern as it was typed
    attribute: str = ""  # of that module or file, or a registered agent's name
    folder: str = ""  # the working folder, from which the agent's relative paths start
    search: str = ""  # where its imports are looked for first
    files: dict[str, bytes] = field(default_factory=dict, repr=False)  # those that it is known to need, by path
    options: dict[str, Any] = field(default_factory=dict)  # of a named agent
    pickled: bytes = field(default=b"", repr=False)  # a registered agent's factory, whose module is `target`
    further: tuple[str, ...] = ()  # the paths of the models after `target`

    def on(self, scenario: Scenario) -> "AgentSpec":
        """With `{task}` and any pattern filled in. Raises `NotApplicable` if no file matches."""
        if self.form != "pattern":
            return self
        text = self.target.replace("{task}", task := task_name(scenario))
        if CODE.match(text):
            return replace(_unnamed(text), label=self.label)
        pattern = os.path.expanduser(self.target.replace("{task}", glob.escape(task)))  # noqa: PTH111 (it never raises)
        found = [text] if _absolute(text).exists() else sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
        paths = [_absolute(path) for path in found if not _beside_a_policy(Path(path))]
        if not paths:
            raise NotApplicable(f"no file matches {text}")
        for path in filter(lambda path: not _is_model(path), paths):
            raise BadAgent(f"--agent {self.label}: {path} is no model; match only .zip or .npz files, or their folders")
        return replace(self, form="models", target=str(paths[0]), further=tuple(map(str, paths[1:])))

    @functools.cached_property
    def hashes(self) -> dict[str, str]:
        return {path: hashlib.sha256(content).hexdigest() for path, content in self.files.items()}

    def carrying(self, paths: list[str]) -> "AgentSpec":
        return replace(self, files={path: Path(path).read_bytes() for path in sorted(paths)})

    @contextlib.contextmanager
    def opened(self, read: dict[str, str | None]) -> Iterator[Any]:
        """Give what `evaluate` takes as an agent. Afterwards `read` has the hash of each file that it used."""
        if self.form == "name":
            yield Named(self.target, self.options)
            return
        with self._home() as root:
            imported, package = self.form in ("registered", "module"), self.target.partition(".")[0]
            if not imported or package in ("desalloc_gym", "__main__", *sys.stdlib_module_names):
                package = "_desalloc_agent"
            targets = [_under(root, path) for path in (self.target, *self.further)]
            with users_code(_under(root, self.folder), _under(root, self.search), package) as used:
                loaded = [self._load(target, package) for target in targets]
                yield loaded if self.further else loaded[0]
            copies = {_under(root, path): path for path in self.files}
            paths = used | {target for target in targets if not imported and target.is_file()}
            read |= {copies.get(path, str(path)): file_hash(path) for path in paths}

    @contextlib.contextmanager
    def _home(self) -> Iterator[Path | None]:
        """Nothing if the files are in place. On another machine, or after an edit, the root of a copy of them."""
        if Path(self.folder).is_dir() and all(file_hash(path) == known for path, known in self.hashes.items()):
            yield None
            return
        with tempfile.TemporaryDirectory(prefix="desalloc-") as name:
            root = Path(name).resolve()
            _under(root, self.folder).mkdir(parents=True, exist_ok=True)
            for path, content in self.files.items():
                _under(root, path).parent.mkdir(parents=True, exist_ok=True)
                _under(root, path).write_bytes(content)
            yield root

    def _load(self, path: Path, package: str) -> Any:
        if self.form == "models":
            try:
                return sb3_agent(path) if path.suffix.lower() == ".zip" and not path.is_dir() else load_policy(path)
            except ValueError as error:
                raise BadAgent(f"--agent {self.label}: {error}") from None
        if self.form == "registered":
            AGENTS[self.attribute] = pickle.loads(self.pickled)  # until users_code ends
            return Named(self.attribute, self.options)
        if self.form == "module":
            found: Any = importlib.import_module(self.target)
        else:
            found = sys.modules[package] = types.ModuleType(package)
            found.__file__ = str(path)
            exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(found))
        for name in self.attribute.split("."):
            if not hasattr(found, name):
                known = [word for word in dir(found) if not word.startswith("_")]
                raise BadAgent(f"--agent {self.label}: it defines no {name!r}; {suggest(name, known)}")
            found = getattr(found, name)
        return found


def parse_agent(text: str) -> AgentSpec:
    load_plugins()
    label, named = text, re.fullmatch(r"(\w[\w .+-]*?) *= *(.+)", text)
    if named and not any(_absolute(path).exists() for path in (text, text.rpartition(":")[0] or text)):
        label, text = named.groups()
        if label.casefold() in {"all", *map(str.casefold, AGENTS)}:
            raise BadAgent(f"--agent {label}={text}: there is already an agent {label!r}; choose another name")
    wild = re.search(r"[*?\[]", text) and not (CODE.match(text) or _absolute(text).exists())
    if wild or "{task}" in text:
        return AgentSpec(label, "pattern", text, folder=str(Path.cwd()), search=str(Path.cwd()))
    return replace(_unnamed(text), label=label)


def _is_model(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in (".npz", ".zip")


def _beside_a_policy(path: Path) -> bool:
    """Whether it is the checkpoint or the learning curve that `desalloc train` writes with a policy."""
    return path.name.endswith(".checkpoint.npz") or (path.suffix == ".csv" and path.with_suffix(".npz").exists())


def _unnamed(text: str) -> AgentSpec:
    if text in AGENTS:
        return _named(text, text, {})
    if (named := re.fullmatch(r"([\w-]+):(\s*\w+\s*=.*)", text)) and not Path(text).exists():
        if named[1] not in AGENTS:
            raise BadAgent(f"there is no agent {named[1]!r}; {suggest(named[1], AGENTS)}")
        return _named(text, named[1], _options(named[2], text))
    here, path = str(Path.cwd()), _absolute(text)
    if text and _is_model(path):
        return AgentSpec(
            text, "models", str(path if path.is_dir() else _existing(path, text)), folder=here, search=here
        )
    source, _, attribute = text.rpartition(":")
    if source.endswith(".py") and attribute:
        path = _existing(_absolute(source), text)
        return AgentSpec(text, "file", str(path), attribute, here, str(path.parent))
    if source and all(word.isidentifier() for word in (*source.split("."), *attribute.split("."))):
        if root := _import_root(source):
            return AgentSpec(text, "module", source, attribute, here, str(root))
        if source not in AGENTS:
            remedy = "install it, or give its file as file.py:factory"
            raise BadAgent(f"--agent {text}: there is no module {source!r}; {remedy}")
    if source in AGENTS:
        raise BadAgent(f"--agent {text}: {OPTIONS}")
    if "," in text and all(name.strip() in AGENTS for name in text.split(",")):
        raise BadAgent(f"--agent {text}: give --agent once for each agent")
    if text.endswith((".py", ".py:")):
        raise BadAgent(f"--agent {text}: name the factory in that file too, as in {text.rstrip(':')}:make_agent")
    raise BadAgent(f"there is no agent {text!r}; {suggest(text, AGENTS)} (--agent takes {FORMS})")


def _named(text: str, name: str, options: dict[str, Any]) -> AgentSpec:
    if name in SHIPPED_AGENTS:
        return AgentSpec(text, "name", name, options=options)
    factory, here = AGENTS[name], Path.cwd()
    if not isinstance(factory, str):  # a model travels as its policy alone
        runs = factory if isinstance(factory, list | tuple) else [factory]
        runs = [sb3_agent(run) if hasattr(run, "get_vec_normalize_env") else run for run in runs]
        factory = runs if len(runs) > 1 else runs[0]
    module = module_of(factory)
    try:
        content = pickled(factory)
    except Exception as error:  # an object's own __reduce__ may raise anything
        remedy = "register a class or function that makes it"
        raise BadAgent(f"--agent {text}: it cannot be sent to the workers ({error}); {remedy}") from None
    return AgentSpec(
        text, "registered", module, name, str(here), str(_import_root(module) or here), {}, options, content
    )


def _options(listed: str, text: str) -> dict[str, Any]:
    """A value is a number, true, false or none in any letter case, or else text."""
    options: dict[str, Any] = {}
    for pair in listed.split(","):
        option, _, value = (word.strip() for word in pair.partition("="))
        if not value or option in options:
            raise BadAgent(f"--agent {text}: {OPTIONS}")
        options[option] = {"true": True, "false": False, "none": None}.get(value.lower(), value)
        for kind in (float, int):
            with contextlib.suppress(ValueError):
                options[option] = kind(value)
    return options


def _import_root(module: str) -> Path | None:
    """The folder on the import path that holds the module, found without running any of it."""
    for folder in map(_absolute, ("", *sys.path)):
        stem = folder.joinpath(*module.split("."))
        if stem.with_suffix(".py").is_file() or (stem / "__init__.py").is_file():
            return folder
    with contextlib.suppress(ValueError):  # which a script's own module raises
        found = importlib.util.find_spec(module.partition(".")[0])  # an editable install is not on the path
        return Path.cwd() if found and found.origin else None
    return None


def _absolute(text: str) -> Path:
    return Path(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111 (links are kept as they are named)


def _existing(path: Path, text: str) -> Path:
    if not path.is_file():
        raise BadAgent(f"--agent {text}: there is no file {path}; check the path")
    return path


def _under(root: Path | None, path: str) -> Path:
    return Path(path) if root is None else root / Path(path).relative_to(Path(path).anchor)

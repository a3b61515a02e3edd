"""The installed package's version and folder."""

from pathlib import Path

VERSION = "0.2.0"
PACKAGE = Path(__file__).parent.parent
# A clone links these three into the package. Where git cannot make links, as on Windows, they are found beside it.
LINKED = (PACKAGE / "envs").is_dir()
FOLDERS = {name: (PACKAGE if LINKED else PACKAGE.parent) / name for name in ("agents", "envs", "scripts")}

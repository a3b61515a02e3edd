"""Finds the packages, which pyproject.toml cannot do for folders that are installed under another name."""

from setuptools import find_packages, setup

# Installed under their own names, these three would shadow other packages.
MOVED = ["agents", "envs", "scripts"]

found = find_packages(include=[pattern for name in ["desalloc_gym", *MOVED] for pattern in (name, f"{name}.*")])
setup(
    packages=sorted({name if name.startswith("desalloc_gym") else f"desalloc_gym.{name}" for name in found}),
    package_dir={"desalloc_gym": "desalloc_gym"} | {f"desalloc_gym.{name}": name for name in MOVED},
)

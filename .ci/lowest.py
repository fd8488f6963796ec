"""Prints pip constraints that hold each direct dependency at the lowest version that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["dask"], *extras["mixed"]]:
    versions, semicolon, marker = requirement.partition(";")
    if ">=" not in versions:
        raise SystemExit(f"{requirement} has no lower bound.")
    print(versions.replace(">=", "==") + semicolon + marker)

"""The checkpoint folder: `settings.json`, and `replicates.jsonl` with a line for each finished replicate."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from frequentist.errors import DataError
from frequentist.simulation.trial import QUANTITIES, Outcome, Task

FORMAT = "bqr-study"
VERSION = 1

_SETTINGS = "settings.json"
_DRAFT = "settings.json.part"
_REPLICATES = "replicates.jsonl"
_COLUMNS = ["term", "tau", *QUANTITIES]
_PARTS = ("designs", "estimators")


class Checkpoint:
    """A folder that is valid at every instant: the settings arrive by renaming, and lines by appending."""

    def __init__(self, folder: str | os.PathLike[str]):
        self.folder = Path(folder)
        self.saved = self._read_settings()

    def _read_settings(self) -> dict[str, Any] | None:
        if self.folder.exists() and not self.folder.is_dir():
            raise DataError(f"checkpoint must be a folder, and {self.folder} is a file.")
        path = self.folder / _SETTINGS
        if not path.exists():
            if any(entry.name != _DRAFT and entry.name[0] != "." for entry in self.folder.glob("*")):
                raise DataError(f"{self.folder} holds files but no study. Give a new or empty folder.")
            return None
        try:
            saved = json.loads(path.read_bytes())
        except ValueError:
            saved = None
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise DataError(f"{path} does not describe a study. Give a new or empty folder.")
        if saved.get("version") != VERSION:
            raise DataError(
                f"{self.folder} is in version {saved.get('version')} of the checkpoint format, and this "
                f"release reads version {VERSION}. Give a new folder."
            )
        return saved

    @property
    def release(self) -> str | None:
        """The version of bqr that started the folder."""
        return (self.saved or {}).get("bqr")

    @property
    def replayed(self) -> bool:
        """Whether a release that runs stored replicates again has made or checked the folder."""
        return bool((self.saved or {}).get("replayed"))

    def difference(self, settings: Mapping[str, Any]) -> str | None:
        """The first way in which the designs or estimators are described otherwise than in the folder."""
        described = (_first_difference((self.saved or {})[part], settings[part], part) for part in _PARTS)
        return next(filter(None, described), None)

    def refusal(self, difference: str) -> DataError:
        return DataError(
            f"{self.folder} was made with other settings: {difference}. "
            "Restore them to resume that study, or give a new folder."
        )

    def write_settings(self, settings: Mapping[str, Any]) -> None:
        self.saved = {"format": FORMAT, "version": VERSION, "columns": _COLUMNS, "replayed": True, **settings}
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / _DRAFT).write_text(json.dumps(self.saved, indent=1), encoding="utf-8")
        os.replace(self.folder / _DRAFT, self.folder / _SETTINGS)

    def resume(self, settings: Mapping[str, Any]) -> dict[Task, dict[str, Outcome]]:
        """Start the folder with these settings, or check its seed and its names and return its replicates."""
        if self.saved is None:
            self.write_settings(settings)
        elif difference := _first_difference(_outline(self.saved), _outline(settings), ""):
            raise self.refusal(difference)
        path = self.folder / _REPLICATES
        path.touch()
        finished = {}
        with path.open("r+b") as file:
            for number, line in enumerate(file, start=1):
                if not line.endswith(b"\n"):  # the process died while it wrote this line
                    file.truncate(file.tell() - len(line))
                    break
                try:
                    record = json.loads(line)
                    outcomes = {name: _decode(record["estimators"][name]) for name in settings["estimators"]}
                    finished[record["design"], record["replicate"]] = outcomes
                except (ValueError, KeyError, TypeError) as error:
                    raise DataError(
                        f"Line {number} of {path} is damaged. Delete it, and that replicate will run again."
                    ) from error
        return finished

    def add(self, task: Task, outcomes: Mapping[str, Outcome]) -> None:
        """Hand one finished replicate to the operating system, in a single write."""
        estimators = {name: _encode(outcome) for name, outcome in outcomes.items()}
        line = json.dumps({"design": task[0], "replicate": task[1], "estimators": estimators})
        with (self.folder / _REPLICATES).open("ab") as file:
            file.write(line.encode() + b"\n")


def _outline(settings: Mapping[str, Any]) -> dict[str, Any]:
    """What must be the same for the replicates to be comparable at all."""
    return {"seed": settings.get("seed")} | {part: dict.fromkeys(settings.get(part, ())) for part in _PARTS}


def _encode(outcome: Outcome) -> dict[str, Any]:
    """Strict JSON has no NaN or infinity: they become null, "inf" and "-inf"."""
    rows = [
        [term, *(x if math.isfinite(x) else None if math.isnan(x) else str(x) for x in numbers)]
        for term, *numbers in outcome.rows
    ]
    return {"rows": rows, "error": outcome.error, "warning": outcome.warning}


def _decode(saved: Mapping[str, Any]) -> Outcome:
    rows = [
        (term, *(math.nan if x is None else float(x) for x in numbers)) for term, *numbers in saved["rows"]
    ]
    if any(len(row) != 2 + len(QUANTITIES) for row in rows):
        raise ValueError("a row of the wrong length")
    return Outcome(rows, saved["error"], saved["warning"])


def _first_difference(saved: Any, wanted: Any, path: str) -> str | None:
    if saved == wanted:
        return None
    if isinstance(saved, dict) and isinstance(wanted, dict):
        if saved.keys() != wanted.keys():
            return f"{path or 'the study'} had {sorted(saved)} and now has {sorted(wanted)}"
        key = next(key for key in saved if saved[key] != wanted[key])
        return _first_difference(saved[key], wanted[key], f"{path}/{key}".lstrip("/"))
    return f"{path} was {saved!r:.80} and is now {wanted!r:.80}"

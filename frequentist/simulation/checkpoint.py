"""The checkpoint folder: `settings.json`, and `replicates.jsonl` with a line for each finished replicate."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from frequentist.errors import DataError, DataWarning, warn
from frequentist.simulation.trial import QUANTITIES, Outcome

FORMAT = "bqr-study"
VERSION = 1

_SETTINGS = "settings.json"
_DRAFT = "settings.json.part"
_REPLICATES = "replicates.jsonl"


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

    def resume(self, settings: Mapping[str, Any]) -> dict[tuple[str, int], dict[str, Outcome]]:
        """Start the folder with these settings, or check that it has them and return its replicates."""
        wanted = {"format": FORMAT, "version": VERSION, "columns": ["term", "tau", *QUANTITIES], **settings}
        if self.saved is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / _DRAFT).write_text(json.dumps(wanted, indent=1), encoding="utf-8")
            os.replace(self.folder / _DRAFT, self.folder / _SETTINGS)
        elif difference := _first_difference(self.saved | {"bqr": settings["bqr"]}, wanted, ""):
            raise DataError(
                f"{self.folder} was made with other settings: {difference}. "
                "Restore them to resume that study, or give a new folder."
            )
        elif self.saved["bqr"] != settings["bqr"]:
            warn(
                f"{self.folder} was started with bqr {self.saved['bqr']}, and this is {settings['bqr']}. Its "
                "replicates are kept. If an estimator has been corrected since, give a new folder.",
                DataWarning,
            )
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

    def add(self, task: tuple[str, int], outcomes: Mapping[str, Outcome]) -> None:
        """Hand one finished replicate to the operating system, in a single write."""
        estimators = {name: _encode(outcome) for name, outcome in outcomes.items()}
        line = json.dumps({"design": task[0], "replicate": task[1], "estimators": estimators})
        with (self.folder / _REPLICATES).open("ab") as file:
            file.write(line.encode() + b"\n")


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

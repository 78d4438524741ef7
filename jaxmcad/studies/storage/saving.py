"""Keeping a running study's file up to date."""

import contextlib
import math
import secrets
import time
from pathlib import Path

from jaxmcad.files.writing import PathLike
from jaxmcad.studies.storage.study_file import write_study
from jaxmcad.studies.study import Study

_SECONDS_BETWEEN_SAVES = 0.5
_WORK_PER_SAVE = 40  # In units of the time that the last save took.


class Saver:
    def __init__(self, path: PathLike | None, saved: Study) -> None:
        self.path, self.saved, self.due = path, saved, -math.inf

    def now_and_then(self, study: Study) -> None:
        """While another program holds the file open, Windows refuses to replace it. The study goes on."""
        if self.path is None or (start := time.monotonic()) < self.due:
            return
        with contextlib.suppress(PermissionError):
            write_study(self.path, study)
            self.saved = study
        self.due = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * (time.monotonic() - start))

    def at_the_end(self, study: Study) -> None:
        if self.path is None or study is self.saved:
            return
        try:
            write_study(self.path, study)
        except PermissionError as error:
            spare = Path(self.path).with_suffix(f".{secrets.token_hex(3)}.npz")
            write_study(spare, study)
            raise PermissionError(f"{error} The study is in {str(spare)!r}.") from error

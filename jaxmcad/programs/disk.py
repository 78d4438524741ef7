"""The folder of compiled programs. Whatever is wrong with it costs time, and nothing else."""

import contextlib
import hashlib
import math
import os
import tempfile
from pathlib import Path

import jax

_DEFAULT_MEGABYTES = 500
_ENTRIES = (".program", "-cache", "-trace")  # Earlier versions left the last two kinds.


def read(name: str) -> bytes | None:
    """The entry, if it is whole and nobody else can have written it. Loading it runs the code in it."""
    with contextlib.suppress(OSError):
        if (folder := _folder()) is not None:
            with open(path := folder / f"{name}.program", "rb") as file:
                checksum, content = file.read(32), file.read()
                if _is_private(os.fstat(file.fileno()), path) and checksum == _checksum(name, content):
                    with contextlib.suppress(OSError):
                        os.utime(path)  # The entries that were used last are removed last.
                    return content
    return None


def write(name: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        if (folder := _folder()) is not None and len(content) + 32 <= _most_bytes():
            handle, temporary = tempfile.mkstemp(".program", dir=folder)
            try:
                with open(handle, "wb") as file:
                    file.write(_checksum(name, content) + content)
                os.replace(temporary, folder / f"{name}.program")
            finally:
                Path(temporary).unlink(missing_ok=True)  # On a full disk, it would take the last of the space.
            _trim(folder)


def _trim(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.iterdir() if path.name.endswith(_ENTRIES)]
    room = _most_bytes()
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)


def _folder() -> Path | None:
    settings = jax.config.values
    if _most_bytes() == 0 or not settings["jax_enable_compilation_cache"]:
        return None
    base = settings["jax_compilation_cache_dir"] or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if "://" in base or base.startswith("~"):  # A remote cache, or a user without a home.
        return None
    folder = Path(base, "jaxmcad")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat(), folder) else None


def _is_private(status: os.stat_result, path: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where only the user can write in their own profile.
        return path.resolve().is_relative_to(os.path.expanduser("~"))
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _most_bytes() -> float:
    """A value that is not a size switches the cache off, as 0 does."""
    try:
        megabytes = float(os.environ.get("JAXMCAD_CACHE_MB") or _DEFAULT_MEGABYTES)
    except ValueError:
        return 0
    return 0 if math.isnan(megabytes) else 1e6 * max(megabytes, 0)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()

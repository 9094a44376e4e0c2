"""Output files. One is replaced only once its successor is whole."""

from __future__ import annotations

import os
import stat
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from stochmodel.errors import Place, RunError, UsageError


def check_target(path: str | Path, option: str, suffixes: Collection[str]) -> str:
    """Refuse, before any work, a file that could not be written. Returns its suffix."""
    path, place = Path(path), Place(f"{option} {path}")
    suffix = path.suffix.lower()
    try:
        if path.is_dir():
            raise UsageError("this is a folder", place, "Name a file in it.")
        if suffix not in suffixes and not (_is_stream(path) and not suffix):
            cause = (
                f"cannot write {suffix} files" if suffix else "the name does not say which format to write"
            )
            raise UsageError(cause, place, f"End the name with {' or '.join(suffixes)}.")
        folder = path.resolve().parent
        if not folder.is_dir():
            raise UsageError(f"there is no folder '{path.parent}'", place, "Make it first.")
        if (path.exists() and not os.access(path, os.W_OK)) or not (
            _is_stream(path) or os.access(folder, os.W_OK)
        ):
            raise UsageError("no permission to write it", place, "Choose another file or folder.")
    except (OSError, RuntimeError) as error:
        raise UsageError(f"cannot be written: {error}", place) from None
    return suffix or next(iter(suffixes))


def check_distinct(files: dict[str, str | Path | None]) -> None:
    """Refuse options, by name, that would write over each other."""
    seen: dict[str, str] = {}
    for option, path in files.items():
        if path is not None and seen.setdefault(os.path.realpath(path), option) != option:
            first = seen[os.path.realpath(path)]
            raise UsageError(f"{first} and {option} both name '{path}'", hint="Give each a file of its own.")


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


@contextmanager
def replacing(path: str | Path, *, binary: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` if the body succeeds, and is removed if not."""
    path = Path(path)
    options: dict[str, Any] = {"mode": "wb"} if binary else {"mode": "w", "encoding": "utf-8", "newline": ""}
    draft = None
    try:
        if _is_stream(path):  # a pipe or a device must not be renamed over
            with path.open(**options) as file:
                yield file
            return
        target = path.resolve()
        draft = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.part")
        with draft.open(**options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        draft.replace(target)
    except BrokenPipeError:
        raise
    except OSError as error:
        reason = (error.strerror or str(error)).lower()
        raise RunError(
            f"could not be written: {reason}", Place(str(path)), "Any earlier file is unchanged."
        ) from None
    finally:
        if draft:
            with suppress(OSError):
                draft.unlink(missing_ok=True)

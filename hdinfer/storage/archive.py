"""The zip file: written whole or not at all, and read only if it is as it was written."""

import hashlib
import json
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

Location: TypeAlias = str | os.PathLike[str]

#: Raise it when an older release could misread a file, and keep reading every earlier one.
FORMAT = 1
_MANIFEST = "hdinfer.json"
#: A file may unpack to so many bytes, plus so many times its own size.
_FREE_BYTES, _MOST_EXPANSION = 2**26, 50
#: The earliest that a zip can state. The same result then gives the same bytes.
_DATE = (1980, 1, 1, 0, 0, 0)


def write_archive(path: Location, entries: Mapping[str, bytes]) -> None:
    target = checked_target(path)
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in entries.items()}
    manifest = {"format": FORMAT, "release": import_module("hdinfer").__version__, "sha256": digests}
    entries = {_MANIFEST: json.dumps(manifest, indent=1).encode(), **entries}
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            _pack(file, entries, zipfile.ZIP_DEFLATED)
            if sum(map(len, entries.values())) > _most_bytes(file.tell()):
                _pack(file, entries, zipfile.ZIP_STORED)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def checked_target(path: Location) -> Path:
    target = Path(os.path.realpath(_as_path(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent} to save {target.name} in.")
    if os.fspath(path).endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
        raise OSError(f"{path} names a folder or a device. Name a file, such as {target / 'fit.hdinfer'}.")
    return target


def read_archive(path: Location) -> dict[str, bytes]:
    """All entries but the manifest."""
    with _as_path(path).open("rb") as file:
        is_zip = file.read(2) == b"PK"
        if not is_zip and file.tell() == 2:
            raise ValueError(f"{path} is not a saved result: it is no zip file. load() never opens a pickle.")
        try:
            with zipfile.ZipFile(file) as archive:
                return _unpack(archive, os.fstat(file.fileno()).st_size, path)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as cause:
            raise damaged(path, f"it is truncated or damaged ({cause})") from None


def damaged(path: Location, cause: str) -> ValueError:
    return ValueError(f"{path} cannot be loaded: {cause}. Copy it again, or save the result again.")


def _as_path(path: Location) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must name a file; got {type(path).__name__}.")
    return Path(path).expanduser()


def _pack(file: BinaryIO, entries: Mapping[str, bytes], method: int) -> None:
    file.seek(0)
    file.truncate()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in entries.items():
            entry = zipfile.ZipInfo(name, _DATE)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, method, compresslevel=1)


def _unpack(archive: zipfile.ZipFile, n_bytes: int, path: Location) -> dict[str, bytes]:
    def read(name: str) -> bytes:
        entry = archive.getinfo(name)
        if entry.compress_type not in (zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED) or entry.header_offset < 0:
            raise damaged(path, f"the header of {name} was altered")
        with archive.open(entry) as file:
            return file.read(entry.file_size + 1)

    if (unpacked := sum(entry.file_size for entry in archive.infolist())) > _most_bytes(n_bytes):
        raise damaged(path, f"it is too large, since its {n_bytes:,} bytes would unpack to {unpacked:,}")
    if _MANIFEST not in (names := archive.namelist()):
        raise ValueError(f"{path} is not a saved result, or is damaged: it has no {_MANIFEST}.")
    digests = _read_manifest(read(_MANIFEST), path)
    if sorted(names) != sorted([_MANIFEST, *digests]):
        raise damaged(path, "it was altered, and has other entries than it was saved with")
    entries = {name: read(name) for name in digests}
    for name, content in entries.items():
        if hashlib.sha256(content).hexdigest() != digests[name]:
            raise damaged(path, f"{name} was altered, and no longer has its checksum")
    return entries


def _read_manifest(content: bytes, path: Location) -> dict[str, Any]:
    try:
        manifest = json.loads(content)
        version = manifest["format"]
    except (ValueError, KeyError, TypeError):
        raise damaged(path, f"{_MANIFEST} was altered") from None
    if type(version) is int and version > FORMAT:
        raise ValueError(
            f"{path} has storage format version {version}, from a newer hdinfer. This release reads up to {FORMAT}. "
            "Upgrade hdinfer."
        )
    if type(version) is not int or version < 1 or not isinstance(manifest.get("sha256"), dict):
        raise damaged(path, f"{_MANIFEST} was altered, and has no valid format version or checksums")
    return manifest["sha256"]


def _most_bytes(n_bytes: int) -> int:
    return _FREE_BYTES + _MOST_EXPANSION * n_bytes

"""Fetching a PhysioNet database: resumable, and checked against its list of SHA-256 sums."""

import hashlib
import http.client
import re
import shutil
import time
import urllib.error
import urllib.request
from collections.abc import Sequence
from email.utils import parsedate_to_datetime
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote

from afgpu.errors import AfgpuError, ReadError, UsageError
from afgpu.io.containers import LEADS_OUT

PHYSIONET = "https://physionet.org/files"
# Each database's folder on PhysioNet, and the version that is fetched.
DATABASES = dict.fromkeys(
    "afdb nsrdb mitdb iafdb challenge-2017 ltafdb aftdb afpdb nstdb svdb cudb edb nsr2db".split(),
    "1.0.0",
) | {"ecg-arrhythmia": "1.0.0", "ludb": "1.0.1", "ptb-xl": "1.0.3"}
_ATTEMPTS, _TIMEOUT_S, _LONGEST_WAIT_S = 3, 60, 600
_NETWORK = OSError, http.client.HTTPException


def database_url(name: str, mirror: str = PHYSIONET) -> str:
    """Return the address of a database's folder on a mirror."""
    if name not in DATABASES:
        raise UsageError(f"no database {name!r}; choose from {', '.join(DATABASES)}")
    if not re.match(r"https?://", mirror):
        raise UsageError(f"a mirror's address begins with http:// or https://, unlike {mirror!r}")
    return f"{mirror.rstrip('/')}/{name}/{DATABASES[name]}"


def _asked_wait_s(error: urllib.error.HTTPError, attempt: int) -> float:
    """Retry-After holds seconds or a date. Without it, each wait is twice the last."""
    asked = error.headers.get("Retry-After", "").strip()
    try:
        if asked.isdecimal():
            return int(asked)
        return parsedate_to_datetime(asked).timestamp() - time.time()
    except ValueError:
        return 2.0**attempt


def _open(request: urllib.request.Request) -> Any:
    """A server that is busy is asked again when it says. If it stays busy, the download stops."""
    for attempt in range(_ATTEMPTS + 1):
        try:
            return urllib.request.urlopen(request, timeout=_TIMEOUT_S)
        except urllib.error.HTTPError as error:
            if error.code not in (429, 503) and "Retry-After" not in error.headers:
                raise
            error.close()
            wait_s = max(_asked_wait_s(error, attempt), 0)
        if attempt == _ATTEMPTS or wait_s > _LONGEST_WAIT_S:
            break
        time.sleep(wait_s)
    raise AfgpuError(
        f"{request.full_url}: the server is busy; run the command again in {wait_s:.0f} s to resume"
    )


def list_files(url: str, records: Sequence[str] = ()) -> dict[str, str]:
    """Return each file of a database, or of some of its records, with its SHA-256."""
    try:
        with _open(urllib.request.Request(f"{url}/SHA256SUMS.txt")) as response:
            text = response.read(2**26).decode(errors="replace")
    except _NETWORK as error:
        raise ReadError(f"{url}/SHA256SUMS.txt: {error}") from error
    sums = re.findall(r"(?m)^([0-9a-f]{64}) +\*?(.+?)\r?$", text)
    files = {name: digest for digest, name in sums}
    if not files or any(map(LEADS_OUT.search, files)):
        raise ReadError(f"{url}/SHA256SUMS.txt: it is empty, or names a file outside the database")
    if missing := set(records) - {PurePosixPath(name).stem for name in files}:
        raise UsageError(f"{url} has no record {', '.join(sorted(missing))}")
    wanted = (name for name in files if not records or PurePosixPath(name).stem in records)
    return {name: files[name] for name in wanted}


def _matches(path: Path, digest: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == digest


def _continue(url: str, part: Path) -> None:
    have = part.stat().st_size if part.is_file() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    try:
        with _open(request) as response:
            with part.open("ab" if response.status == 206 else "wb") as file:
                shutil.copyfileobj(response, file)
            if response.length:
                raise ConnectionError("the connection closed early")
    except urllib.error.HTTPError as error:
        error.close()
        if error.code != 416:  # which says that there is no more to send
            raise


def fetch(url: str, name: str, digest: str, folder: Path) -> None:
    """Make ``folder / name`` a true copy. Until it is, the bytes are kept in a .part file."""
    target, part, cause = folder / name, folder / f"{name}.part", ""
    if _matches(target, digest):
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    for _ in range(_ATTEMPTS):
        try:
            _continue(f"{url}/{quote(name)}", part)
        except _NETWORK as error:
            cause = str(error)
            continue
        if _matches(part, digest):
            part.replace(target)
            return
        part.unlink(missing_ok=True)
        cause = "its SHA-256 is not the one listed"
    raise ReadError(f"{name}: {cause}; run the command again to resume")

"""Tell the files of a run apart, without keeping a user's folders or a link's signature."""

from __future__ import annotations

import hashlib
import os
import re
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from elephant_ppmt_adapters.nwb.remote import is_url

from ..storage.atomic import digest

# The parts of a link's query by which S3, CloudFront, Google and Azure sign it for a while.
_SIGNATURE = re.compile(
    "x-amz-.*|x-goog-.*|awsaccesskeyid|googleaccessid|signature|expires|policy|key-pair-id|"
    "response-content-.*|sig|s[etpvr]|spr|sk(oid|tid|[tesv])|(access_)?token",
    re.IGNORECASE,
)
_SAMPLED_BYTES = 1 << 20  # from each end of a file


def located(source: str) -> str:
    """Return a URL as it is, and a path in the form that holds on a worker too."""
    return source if is_url(source) else os.fspath(Path(source).resolve())


def identity_of(source: str) -> str:
    """Return a path as it is, and a URL without its password and its expiring signature."""
    if not is_url(source):
        return source
    parts = urlsplit(source)
    query = [
        item for item in parts.query.split("&") if not _SIGNATURE.fullmatch(item.split("=")[0])
    ]
    bare = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
    return "?".join(filter(None, [bare, "&".join(query)]))


def public_name(source: str) -> str:
    """Return a source for a table. A URL's query may hold a secret, so a digest stands for it."""
    if not is_url(source):
        return source
    bare, _, query = identity_of(source).partition("?")
    return f"{bare}#{digest(query, 6)}" if query else bare


def source_annotations(source: str) -> dict[str, str]:
    """Return what a result records of its source: a name, and digests of its place and content."""
    name = public_name(source) if is_url(source) else Path(source).name
    place = digest(identity_of(source))
    return {"source": name, "source_place": place, "source_content": _content(source) or place}


def is_made_from(saved: dict[str, Any], source: str, may_have_moved: bool) -> bool:
    """Tell whether a saved result is of a source. Releases before 0.4 kept its whole path."""
    place = saved.get("source_place", digest(saved.get("source", "")))
    if place == digest(identity_of(source)):
        return True
    return may_have_moved and saved.get("source_content", "") == _content(source)


def _content(source: str) -> str | None:
    """Return a digest of a local file's ends, which hold the unique ids of its objects."""
    if is_url(source):
        return None
    path = Path(source, ".zattrs") if Path(source).is_dir() else Path(source)
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(_SAMPLED_BYTES)
        file.seek(max(path.stat().st_size - _SAMPLED_BYTES, 0))
        return hashlib.sha256(start + file.read()).hexdigest()[:12]

"""Finding a model's profile: given, stored, shipped, or newly made."""

import hashlib
import os
import sys
import warnings
from functools import lru_cache
from pathlib import Path
from typing import Any

from kvprune.calibration import measure
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.files import PathLike, cache_folder, existing_file
from kvprune.fingerprint import Fingerprint
from kvprune.hf.architecture import describe, source_of
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.policies.auto.profile import EFFORTS, Profile

_SHIPPED = Path(__file__).parent.parent / "data" / "profiles"
_FIRST_USE_LENGTH = 768  # somebody is waiting for a first token

_unstored: list[Profile] = []  # made in this process, with nowhere to write them


def stored_path(fingerprint: Fingerprint, effort: str) -> Path:
    """Where `Auto` finds this model's profile. A quick one never overwrites a thorough one."""
    suffix = "" if effort == "thorough" else f"-{effort}"
    return cache_folder("profiles") / f"{fingerprint.shape}-{_digest(fingerprint)}{suffix}.json"


def find_profile(model: Any, given: Profile | PathLike | None) -> Profile:
    fingerprint = fingerprint_of(model)
    profile = _found_or_made(model, fingerprint) if given is None else _checked(given, model, fingerprint)
    return _announced(profile, model, fingerprint)


def existing_profile(
    model: Any, given: Profile | PathLike | None = None, fingerprint: Fingerprint | None = None
) -> Profile:
    """Where there is no time to calibrate. A model without its weights needs their `fingerprint`."""
    fingerprint = fingerprint or fingerprint_of(model)
    profile = _best(model, fingerprint) if given is None else _checked(given, model, fingerprint)
    if profile is None:
        raise KVPruneError(f"Auto has no profile of this model. Make one with: {_command(model)}")
    return _announced(profile, model, fingerprint)


def _announced(profile: Profile, model: Any, fingerprint: Fingerprint) -> Profile:
    if not profile.fingerprint.is_same(fingerprint):
        _say_once(
            f"using the profile of {profile.fingerprint.name}, since the weights show that this model is a "
            f"fine-tuned, adapted or quantised relative. For one of its own, run: {_command(model)}",
            _digest(fingerprint),
        )
    return profile


def warn_if_faulty(profile: Profile, model: Any, what: str) -> None:
    if _is_faulty(profile, model):
        warnings.warn(
            f"{what} was measured by a release that mishandled sliding windows, so it shares out this "
            f"model's slots badly. Calibrate again: {_command(model)}",
            KVPruneWarning,
            stacklevel=2,
        )


def _is_faulty(profile: Profile, model: Any) -> bool:
    return profile.version == 1 and any(describe(model).windows)


def _checked(given: Profile | PathLike, model: Any, fingerprint: Fingerprint) -> Profile:
    if isinstance(given, Profile):
        profile, what = given, "The profile"
    elif isinstance(given, str | os.PathLike):
        profile, what = _read(existing_file(given)), f"The profile {given}"
    else:
        raise KVPruneError(f"profile must be a Profile, a path or None; got {type(given).__name__}.")
    if not profile.fingerprint.is_related(fingerprint):
        profile.fingerprint.require(fingerprint, what, "Leave it out, or make one with `kvprune calibrate`.")
    warn_if_faulty(profile, model, what)
    return profile


def _found_or_made(model: Any, fingerprint: Fingerprint) -> Profile:
    if profile := _best(model, fingerprint):
        return profile
    with measure.lock:  # another thread may be making it
        return _best(model, fingerprint) or _made(model, fingerprint)


def _best(model: Any, fingerprint: Fingerprint) -> Profile | None:
    """Its own before a relative's, then thorough before quick, then the newest stored, then the shipped."""

    def rank(profile: Profile) -> tuple[bool, bool, int]:
        theirs = profile.fingerprint
        return theirs.is_same(fingerprint), theirs.matches(fingerprint), EFFORTS.index(profile.effort)

    files = [*_stored_files(fingerprint), *sorted(_SHIPPED.glob("*.json"))]
    known = [*filter(None, map(_readable, files)), *_unstored]
    usable = (
        profile
        for profile in known
        if profile.fingerprint.is_related(fingerprint) and not _is_faulty(profile, model)
    )
    return max(usable, key=rank, default=None)


def _made(model: Any, fingerprint: Fingerprint) -> Profile:
    _say(f"calibrating {fingerprint.name} quickly, once. For a thorough profile, run: {_command(model)}")
    profile = measure.calibrate(model, length=_FIRST_USE_LENGTH, effort="quick")
    try:
        # Written whole or not at all, so processes that start together each leave a good file.
        profile.save(stored_path(fingerprint, profile.effort))
    except OSError as error:
        _unstored.append(profile)
        message = f"Could not store the profile: {error} Set KVPRUNE_CACHE to a writable folder."
        warnings.warn(message, KVPruneWarning, stacklevel=2)
    return profile


def _readable(file: Path) -> Profile | None:
    try:
        return _read(file)
    except (KVPruneError, OSError) as error:
        warnings.warn(f"Skipped a stored profile: {error}", KVPruneWarning, stacklevel=2)
        return None


def _stored_files(fingerprint: Fingerprint) -> list[Path]:
    """The newest first. A folder that cannot be read holds none."""
    try:
        stored = list(cache_folder("profiles").glob(f"{fingerprint.shape}-*.json"))
    except OSError:
        return []
    return sorted(stored, key=_changed_at, reverse=True)


def _changed_at(file: Path) -> float:
    return file.stat().st_mtime if os.path.exists(file) else 0


def _read(file: Path) -> Profile:
    status = file.stat()
    return _parsed(file, (status.st_ino, status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=64)
def _parsed(file: Path, stamp: tuple[int, ...]) -> Profile:
    return Profile.load(file)


def _digest(fingerprint: Fingerprint) -> str:
    return hashlib.sha256(repr(fingerprint.weights).encode()).hexdigest()[:12]


def _command(model: Any) -> str:
    return f"kvprune calibrate --model {source_of(model)}"


def _say(notice: str) -> None:
    print(f"kvprune: {notice}", file=sys.stderr, flush=True)


@lru_cache(maxsize=64)
def _say_once(notice: str, about: str) -> None:
    _say(notice)

"""Finding a model's profile: given, shipped, stored, or newly made."""

import hashlib
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from kvprune.calibration.measure import calibrate
from kvprune.calibration.profile import Profile
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.files import PathLike, cache_folder
from kvprune.fingerprint import Fingerprint
from kvprune.integration.fingerprint import fingerprint_of

_SHIPPED = Path(__file__).parent.parent / "data" / "profiles"


def stored_path(fingerprint: Fingerprint) -> Path:
    """Where `Auto` finds this model's profile."""
    digest = hashlib.sha256(repr(fingerprint.weights).encode()).hexdigest()[:12]
    return cache_folder("profiles") / f"{fingerprint.shape}-{digest}.json"


def find_profile(model: Any, given: Profile | PathLike | None) -> Profile:
    if given is not None:
        if not isinstance(given, Profile | str | os.PathLike):
            raise KVPruneError(f"profile must be a Profile, a path or None; got {type(given).__name__}.")
        profile = given if isinstance(given, Profile) else Profile.load(given)
        what = "The profile" if isinstance(given, Profile) else f"The profile {given}"
        profile.fingerprint.require(
            fingerprint_of(model), what, "Leave it out, or make one with `kvprune calibrate`."
        )
        return profile
    fingerprint = fingerprint_of(model)
    return _on_disk(fingerprint) or _calibrated_and_stored(model, fingerprint)


def _on_disk(fingerprint: Fingerprint) -> Profile | None:
    """The user's newest matching profile, or else the shipped one."""
    stored = sorted(
        cache_folder("profiles").glob(f"{fingerprint.shape}-*.json"), key=os.path.getmtime, reverse=True
    )
    for file in (*stored, *sorted(_SHIPPED.glob("*.json"))):
        try:
            profile = Profile.load(file)
        except (KVPruneError, OSError) as error:
            warnings.warn(f"Skipped a stored profile: {error}", KVPruneWarning, stacklevel=2)
            continue
        if profile.fingerprint.matches(fingerprint):
            return profile
    return None


def _calibrated_and_stored(model: Any, fingerprint: Fingerprint) -> Profile:
    path = stored_path(fingerprint)
    print(f"kvprune: calibrating {fingerprint.name}, once. The profile goes to {path}", file=sys.stderr)
    profile = calibrate(model)
    try:
        profile.save(path)
    except OSError as error:
        message = f"Could not store the profile: {error} Set KVPRUNE_CACHE to a writable folder."
        warnings.warn(message, KVPruneWarning, stacklevel=2)
    return profile

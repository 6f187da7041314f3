"""What calibration found out about a model, and its JSON file."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from kvprune.core.limits import Rule
from kvprune.core.spec import ModelSpec
from kvprune.errors import KVPruneError, require_share
from kvprune.files import PathLike, atomic_path, read_text
from kvprune.fingerprint import Fingerprint
from kvprune.formats import Format
from kvprune.policies.auto.curves import Curves

_FORMAT = Format("profile", 3)

EFFORTS = ("quick", "thorough")  # the better one last


@dataclass(frozen=True)
class Setting(Rule):
    """What was found best for one head."""

    summary: float = 0.0  # the weight of the slot that sums up the evicted tokens
    novelty: float = 0.0  # the steady attention that a key of average novelty is credited with
    salience: float = 0.0  # the same for a key that the probe is sure of
    probe: tuple[float, ...] = ()  # an offset, and a weight for each channel of a key without its RoPE

    def check(self) -> None:
        super().check()
        try:
            require_share("novelty", self.novelty)
            require_share("salience", self.salience)
        except KVPruneError as error:
            raise ValueError(str(error)) from None
        if not 0 <= self.summary < np.inf or ((self.novelty or self.salience) and self.alpha == 1):
            raise ValueError("summary must not be negative, and a bonus needs an alpha below 1")
        if not np.isfinite(self.probe).all():
            raise ValueError("its probe must be finite numbers")

    def to_json(self) -> dict[str, Any]:
        """Without a probe it is written as before there were any."""
        unused = () if self.probe else ("salience", "probe")
        return {name: value for name, value in vars(self).items() if name not in unused}


@dataclass(frozen=True, eq=False)
class Profile:
    """Each key-value head's best scoring rule, and what it costs to give the head fewer slots.

    One profile serves every budget and length. Get one from `kvprune.calibrate` or `Profile.load`.
    Its attributes are internal, and may change between releases.
    """

    fingerprint: Fingerprint = field(repr=False)
    curves: Curves = field(repr=False)
    settings: tuple[Setting, ...] = field(repr=False)  # layer by layer, as the curves
    heads: tuple[int, ...] = field(repr=False)  # key-value heads in each stored layer
    effort: str = field(default="thorough", repr=False)
    version: int = field(default=_FORMAT.version, repr=False)  # of the format that it was first written in

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Profile) and to_json(self) == to_json(other)

    def __hash__(self) -> int:
        return hash(self.settings)

    def __repr__(self) -> str:
        size = f"{len(self.settings)} heads, {self.curves.length} tokens"
        return f"Profile({self.fingerprint.name}, {self.effort}, {size})"

    def save(self, path: PathLike) -> None:
        """Write readable JSON, one head a line, atomically."""
        content = to_json(self)
        heads = ",\n".join(f"    {json.dumps(head)}" for head in content["heads"])
        texts = {name: json.dumps(value) for name, value in content.items()} | {"heads": f"[\n{heads}\n  ]"}
        lines = ",\n".join(f'  "{name}": {text}' for name, text in texts.items())
        with atomic_path(path, public=True) as temporary:
            temporary.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")

    @classmethod
    def load(cls, path: PathLike) -> "Profile":
        """Read a profile. It is checked against the model when a cache is made."""
        text = read_text(path)
        with _FORMAT.parsing(path):
            return from_json(json.loads(text), path)


def even_profile(spec: ModelSpec) -> Profile:
    """For counting bytes. A profile decides which heads get them, and not how many there are."""
    heads = tuple(layer.heads for layer in spec.layers)
    costs = np.ones((sum(heads), 1))
    curves = Curves(2, np.ones(1, int), costs, costs)
    return Profile(Fingerprint(spec.name, "", {}), curves, (Setting(),) * sum(heads), heads)


def of_heads(profile: Profile, chosen: Sequence[range]) -> Profile:
    """With only these heads of each layer."""
    own = [index for index, (layer, head) in enumerate(_places(profile.heads)) if head in chosen[layer]]
    curves = replace(profile.curves, text=profile.curves.text[own], recall=profile.curves.recall[own])
    settings = tuple(profile.settings[index] for index in own)
    return replace(profile, curves=curves, settings=settings, heads=tuple(map(len, chosen)))


def to_json(profile: Profile) -> dict[str, Any]:
    curves = profile.curves
    heads = [
        {"layer": layer, "head": head, **profile.settings[index].to_json()}
        | {"text_cost": curves.text[index].tolist(), "recall_cost": curves.recall[index].tolist()}
        for index, (layer, head) in enumerate(_places(profile.heads))
    ]
    content = {"effort": profile.effort, "length": curves.length, "slots": curves.slots.tolist()}
    # The version tells how it was measured, so saving an old profile again must not make it look new.
    return replace(_FORMAT, version=profile.version).header(
        content | {"heads": heads, "model": profile.fingerprint.to_json()}
    )


def from_json(content: Any, source: PathLike) -> Profile:
    _FORMAT.check(content, source)
    with _FORMAT.parsing(source):
        heads = sorted(content["heads"], key=lambda head: (head["layer"], head["head"]))
        per_layer = tuple(Counter(head["layer"] for head in heads).values())
        if [(h["layer"], h["head"]) for h in heads] != _places(per_layer):
            raise ValueError("some heads are missing or listed twice")
        text, recall = (
            np.array([head[name] for head in heads], float) for name in ("text_cost", "recall_cost")
        )
        curves = Curves(int(content["length"]), np.array(content["slots"], int), text, recall)
        if (effort := content.get("effort", "thorough")) not in EFFORTS:
            raise ValueError(f"the effort {effort!r} is unknown")
        fingerprint, settings = Fingerprint.from_json(content["model"]), tuple(map(_setting, heads))
        return Profile(fingerprint, curves, settings, per_layer, effort, int(content["format_version"]))


def _places(heads: tuple[int, ...]) -> list[tuple[int, int]]:
    return [(layer, head) for layer, count in enumerate(heads) for head in range(count)]


def _setting(head: dict[str, Any]) -> Setting:
    head = {"salience": 0.0} | head | {"probe": tuple(map(float, head.get("probe", ())))}  # since format 3
    setting = Setting(**{each.name: head[each.name] for each in fields(Setting)})
    try:
        setting.check()
    except ValueError as error:
        raise ValueError(f"layer {head['layer']}, head {head['head']}: {error}") from None
    return setting

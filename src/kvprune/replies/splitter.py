"""Cutting a reply's text into the fields of a response template, in time that is linear in its length.

transformers' streaming parser searches all that is undecided at each token, and copies the whole reply.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import regex

from kvprune.replies.json_progress import JsonProgress
from kvprune.replies.parsing import Json, pattern_of

WINDOW = 512  # characters; a delimiter is never longer, so no search needs more than twice as many
_BEHIND = 32  # characters that a delimiter may look back on
# Unless a pattern is of one piece and ends with a plain character, more text could lengthen its match.
_MAY_GROW = regex.compile(r"(?<!\\)(?:\||[*+?)\]}$.]\Z)|\\[a-zA-Z]\Z")


class Part(NamedTuple):
    """Some of a field's text. A call or a framing comes whole."""

    field: str
    text: str
    opening: str = ""
    closing: str = ""
    old: int = 0  # how many characters of `whole` are the prefix's

    @property
    def whole(self) -> str:
        return self.opening + self.text + self.closing

    def without(self, ending: str) -> "Part":
        """If the token that ends the reply closed nothing, it is no part of the text either."""
        return self if self.closing else self._replace(text=self.text.removesuffix(ending))


class _Delimiter:
    def __init__(self, pattern: str, field: str | None = None) -> None:
        """`field` is the one that it opens."""
        self.field, self._pattern = field, regex.compile(pattern, regex.DOTALL)
        self._may_grow = bool(_MAY_GROW.search(pattern))

    def find(self, text: str, at: int, last: bool) -> tuple[Any, bool]:
        """Its first match, and whether more text could change that."""
        if last:
            return self._pattern.search(text, at), False
        while found := self._pattern.search(text, at, partial=True):
            if len(text) - found.start() <= WINDOW:
                return found, found.partial or (self._may_grow and self._leans_on_the_end(found))
            if not found.partial:
                break
            at = found.start() + 1
        return found, False

    def _leans_on_the_end(self, found: Any) -> bool:
        if found.end() == len(found.string):
            return True
        longer = self._pattern.match(found.string + "\0", found.start())
        return longer is None or longer.span() != found.span()


class Splitter:
    def __init__(self, template: Json, prefix: str = "") -> None:
        """`prefix` is the start of the reply that the prompt holds. Its text is not given again."""
        self._forms = template["fields"]
        openings = {name: pattern_of(form, "open") for name, form in self._forms.items()}
        # If each field has an opening, the text outside them is dropped.
        self._outside = next((name for name, opening in openings.items() if not opening), "")
        self._openings = {name: _Delimiter(opening, name) for name, opening in openings.items() if opening}
        closings = {name: pattern_of(form, "close") for name, form in self._forms.items()}
        self._closings = {name: _Delimiter(closing) for name, closing in closings.items() if closing}
        self._text, self._at = "", 0  # what is undecided starts there
        self._old = len(prefix)  # characters of it that no part has accounted for yet
        self._enter(self._outside)
        self.add(prefix)

    def add(self, text: str, last: bool = False) -> list[Part]:
        """What this text makes certain."""
        parts: list[Part] = []
        for start in range(0, len(text) or 1, WINDOW):
            kept = max(0, self._at - _BEHIND)
            self._text, self._at = self._text[kept:] + text[start : start + WINDOW], self._at - kept
            parts += self._split(last and start + WINDOW >= len(text))
        if last or not self._comes_whole:
            parts += self._leave("") if last else self._part("")
        return parts

    @property
    def _comes_whole(self) -> bool:
        return self.field.startswith(("tool_calls", "framing"))

    def _enter(self, field: str, opening: str = "") -> None:
        self.field, self._opening = field, opening
        self._body: list[str] = []
        form = self._forms.get(field, {})
        is_json = form.get("content") == "json" and "string_delims" not in form.get("content_args", {})
        self._json = JsonProgress() if is_json and self._comes_whole else None
        self._watched = [self._closings[field]] if field in self._closings else []
        if field == self._outside:
            self._watched = [*self._openings.values(), *self._watched]
        # JSON without a closing delimiter ends where it is whole, or if it is malformed, at the next call.
        self._is_bare = self._json is not None and not self._watched
        if self._is_bare:
            self._watched = [self._openings[field]]
        if not self._comes_whole:
            self._old, self._opening = max(0, self._old - len(opening)), ""

    def _split(self, last: bool) -> Iterator[Part]:
        entered_at = None
        while True:
            end, delimiter, found = self._next(last)
            if self._take(end):
                yield from self._leave("")
                self._text, self._at, entered_at = self._text[self._at :], 0, None  # as if a reply began here
            elif found is None:
                return
            elif self._is_quoted() or (not found[0] and (end == entered_at or self._is_idle(delimiter))):
                if end == len(self._text):
                    return
                self._take(end + 1)
            elif self._is_bare:
                yield from self._leave("")
            else:
                self._at = found.end()
                yield from self._leave("" if delimiter.field else found[0])
                if delimiter.field:
                    self._enter(delimiter.field, found[0])
                    entered_at = end

    def _next(self, last: bool) -> tuple[int, Any, Any]:
        """Up to where the field's text is certain, and the delimiter that is certain to stand there."""
        searches = [(each, *each.find(self._text, self._at, last)) for each in self._watched]
        matches = [each for each in searches if each[1]]
        if not matches:
            return len(self._text), None, None
        delimiter, found, is_doubtful = min(matches, key=lambda own: (own[1].start(), -own[2], -own[1].end()))
        return found.start(), delimiter, None if is_doubtful else found

    def _is_idle(self, delimiter: _Delimiter) -> bool:
        """Whether it would lead from outside all fields to the same place."""
        return self.field == self._outside and not delimiter.field

    def _is_quoted(self) -> bool:
        json = self._json
        return json is not None and (json.in_string or (self._is_bare and json.awaits_value))

    def _take(self, end: int) -> bool:
        """Adds text to the field. Stops early, and says so, where bare JSON is whole."""
        text = self._text[self._at : end]
        length = self._json.read(text, self._is_bare) if self._json else None
        self._body.append(text[:length])
        self._at += len(self._body[-1])
        return length is not None

    def _leave(self, closing: str) -> list[Part]:
        parts = self._part(closing)
        self._enter(self._outside)
        return parts

    def _part(self, closing: str) -> list[Part]:
        text, old = "".join(self._body), self._old
        part = Part(self.field, text, self._opening, closing, old)
        self._body, self._old = [], max(0, old - len(part.whole))
        if not self._comes_whole:
            part = part._replace(text=text[old:], old=0)
        return [part] if part.field and part.whole else []

"""A model that ends its turn right after a call has made it, even if it never closed its thought."""

from collections.abc import Mapping

from kvprune.replies.calls import Function, calls_in
from kvprune.replies.formats import response_template
from kvprune.replies.parsing import Json
from kvprune.replies.splitter import Splitter


class TrailingCalls:
    """Holds back the calls in one thought, until what follows shows whether they were only considered."""

    def __init__(self, template: Json, schemas: Mapping[str, Mapping]) -> None:
        fields = template["fields"].items()
        self._forms = {name: form for name, form in fields if name.startswith(("tool_calls", "framing"))}
        self._splitter, self._schemas = Splitter(response_template([self._forms])), schemas
        self._held: list[str] = []
        self._functions: list[Function] = []

    def add(self, text: str, last: bool = False, ending: str = "") -> str:
        """The text that is now certain to be part of the thought."""
        certain: list[str] = []
        for found in self._splitter.add(text + ending, last):
            part, functions = found.without(ending), list[Function]()
            whole = part.whole.removesuffix(ending)
            if part.field.startswith("tool_calls"):
                before, functions = calls_in(part, self._forms[part.field], self._schemas)
            else:
                is_between_calls = part.field.startswith("framing") or whole.strip() in ("", ";")
                before = 0 if self._functions and is_between_calls else len(whole)
            if before:
                certain += [*self._held, whole[:before]]
                self._held, self._functions = [], []
            self._held.append(whole[before:])
            self._functions += functions
        return "".join(certain)

    def end(self, ends_turn: bool, ending: str) -> tuple[str, list[Function]]:
        """The rest of the thought, and the calls that were made. `ending` may close the last one."""
        certain = self.add("", True, ending)
        return (certain, self._functions) if ends_turn else (certain + "".join(self._held), [])

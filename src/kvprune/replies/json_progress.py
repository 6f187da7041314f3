"""Following JSON as it is written, far enough to tell a delimiter from a quotation of one."""


class JsonProgress:
    """Once the text is clearly malformed, nothing counts as a string, so a stray quote hides no delimiter."""

    def __init__(self) -> None:
        self.in_string = False
        self._is_escaped = self._is_malformed = False
        self._depth, self._sign = 0, ":"  # the last character that is neither white space nor in a string

    @property
    def awaits_value(self) -> bool:
        return self._sign in ":,["

    def read(self, text: str, until_whole: bool) -> int | None:
        """Returns the length read if it stops at the end of the outermost object or list."""
        for at, char in enumerate(text):
            if self.in_string:
                self._is_malformed = char == "\n"
                self.in_string = not self._is_malformed and (self._is_escaped or char != '"')
                self._is_escaped = char == "\\" and not self._is_escaped
            elif not char.isspace():
                ends_badly = self._sign == '"' and char not in ":,]}"
                starts_badly = char == '"' and self._sign not in ":,[{"
                self._is_malformed |= ends_badly or starts_badly or char == "\\"
                self._sign, self.in_string = char, char == '"' and not self._is_malformed
                self._depth += (char in "{[") - (char in "]}")
                if until_whole and char in "]}" and not self._depth and not self._is_malformed:
                    return at + 1
        return None

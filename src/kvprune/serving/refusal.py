"""Why one request gets no answer, in the shape of OpenAI's errors."""

from typing import Any

from kvprune.errors import KVPruneError


class Refusal(KVPruneError):
    """`status` is the HTTP status, and `param` the field at fault."""

    def __init__(self, message: str, param: str | None = None, status: int = 400, code: str | None = None):
        super().__init__(message)
        self.param, self.status, self.code = param, status, code

    @classmethod
    def failure(cls) -> "Refusal":
        return cls("The model failed on this request. The log has the cause.", status=500)

    def to_json(self) -> dict[str, Any]:
        kind = "server_error" if self.status >= 500 else "invalid_request_error"
        if self.status == 429:
            kind = "rate_limit_error"
        return {"message": str(self), "type": kind, "param": self.param, "code": self.code}

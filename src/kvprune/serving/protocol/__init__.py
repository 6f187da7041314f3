"""OpenAI's request and response bodies. Written without pydantic, since a batch job needs no extra."""

"""Starts kvpress_worker.py. kvpress needs an older transformers, so it has a Python of its own."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

FOLDER = Path(__file__).parent
SAMPLE = "In 1851, the keeper's log read:\n\n  wind 40 knots."


@contextmanager
def kvpress(python, model, tokenizer, pack_for):
    """Gives a function that calls a method of the worker."""
    environment = os.environ | {"PYTHONPATH": str(FOLDER.parent / "src")}
    command = [python, FOLDER / "kvpress_worker.py"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment) as process:

        def call(method, *arguments):
            print(json.dumps([method, arguments]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline() or sys.exit("kvpress's process ended."))

        call("load", model, pack_for, SAMPLE, tokenizer.encode(SAMPLE, add_special_tokens=False))
        yield call

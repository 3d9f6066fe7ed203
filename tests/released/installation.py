import json
import os
import subprocess
import sys
from contextlib import contextmanager


class Installation:
    """Runs one version of the product, and none of any other."""

    def __init__(self, source, packages):
        self.source = source
        self._environment = os.environ | {"PYTHONPATH": str(packages), "PYTHONSAFEPATH": "1"}

    def python(self, code, *args):
        return self._run("-c", code, *args)

    def eih(self, *args):
        return self._run("-m", "eih_agent", *args)

    def json(self, *args):
        return json.loads(self.eih(args[0], "--json", *args[1:]))

    @contextmanager
    def running(self, *words, **options):
        command = [sys.executable, *map(str, words)]
        with subprocess.Popen(command, env=self._environment, text=True, **options) as process:
            try:
                yield process
            finally:
                process.kill()

    def serving(self, *args, **options):
        return self.running("-m", "eih_agent", *args, **options)

    def _run(self, *words):
        with self.running(*words, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            out, errors = process.communicate(timeout=100)
        assert process.returncode == 0, errors
        return out


def keys_in(value, path=""):
    """The path of every key in a JSON value."""
    if isinstance(value, list):
        return {key for item in value for key in keys_in(item, f"{path}[]")}
    if isinstance(value, dict):
        below = (keys_in(item, f"{path}.{key}") | {f"{path}.{key}"} for key, item in value.items())
        return set().union(*below)
    return set()

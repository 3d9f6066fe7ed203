"""A seeded fuzzing run over every parser: python -m tests.fuzz [--seconds N] [TARGET ...]

Each target runs in a process of its own, under a cap on memory, and each input under a cap on CPU
time. With atheris installed, inputs that reach new code are kept and changed further. The shortest
input for each kind of failure is saved; `python -m tests.fuzz TARGET --again FILE` runs it alone.
"""

import argparse
import io
import multiprocessing
import os
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
import zlib
from contextlib import nullcontext, redirect_stderr
from pathlib import Path

from tests.fuzz.mutate import MOST_BYTES, mutate

try:
    import atheris
except ImportError:
    atheris = None

MEMORY_BYTES = 512 << 20
INPUT_CPU_S = 5.0
PACKAGES = ["eih_agent", "firmware_bridge"]
_FOUND = 3  # the exit code of a run that has reported its finds


class TooSlow(BaseException):
    """Not an Exception, which the code under test might catch."""


class Campaign:
    def __init__(self, name, target, scratch, args):
        self.name, self.target, self.scratch, self.args = name, target, scratch, args
        self.inputs = self.usable = 0
        self.finds = {}
        self.ends_s = time.process_time() + args.seconds

    def try_input(self, data):
        """Ends the process when the time is up, since libFuzzer never returns."""
        self.inputs += 1
        try:
            signal.setitimer(signal.ITIMER_PROF, INPUT_CPU_S)
            try:
                self.usable += bool(self.target.run(data, self.scratch))
            finally:
                signal.setitimer(signal.ITIMER_PROF, 0)
        except (Exception, TooSlow) as error:
            self._keep(error, data)
        if time.process_time() > self.ends_s:
            self._finish()

    def _keep(self, error, data):
        frames = traceback.extract_tb(error.__traceback__)
        ours = [f for f in frames if set(Path(f.filename).parts) & {*PACKAGES, "targets.py"}]
        kind = f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}"
        if kind not in self.finds or len(data) < len(self.finds[kind][0]):
            self.finds[kind] = data, str(error)[:160]

    def _finish(self):
        peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
        counts = f"{self.inputs:>9,} inputs {self.usable / self.inputs:>4.0%} usable"
        print(f"{self.name:<18}{counts}{peak_mib:>5} MiB{len(self.finds):>3} finds")
        for kind, (data, text) in self.finds.items():
            path = self.args.finds / f"{self.name}-{zlib.crc32(data):08x}"
            path.write_bytes(data)
            print(f"    {kind}: {text!a}\n        {path}")
        sys.stdout.flush()
        os._exit(_FOUND if self.finds else 0)


def _too_slow(*_):
    raise TooSlow(f"over {INPUT_CPU_S:g} s of CPU")


def _fuzz(name, target, folder, args):
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    signal.signal(signal.SIGPROF, _too_slow)
    seeds, scratch, corpus = target.seeds(), folder / "scratch", folder / "corpus"
    scratch.mkdir()
    campaign = Campaign(name, target, scratch, args)
    chance = random.Random(args.seed)
    while not args.guided:
        campaign.try_input(mutate(chance.choice(seeds), seeds, chance))

    def either_mutator(data, most_bytes, seed):
        chance = random.Random(seed)
        if chance.random() < 0.25:
            return atheris.Mutate(data, min(most_bytes, len(data) + 100))
        return mutate(data if chance.random() < 0.7 else chance.choice(seeds), seeds, chance)

    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)
    flags = [f"-seed={args.seed}", f"-max_len={MOST_BYTES}", "-mutate_depth=2", "-reload=0"]
    flags += [f"-artifact_prefix={args.finds}/{name}-"]
    atheris.Setup([name, str(corpus), *flags], campaign.try_input, custom_mutator=either_mutator)
    atheris.Fuzz()


def _passes(name, target, args):
    def child():
        os.dup2(log.fileno(), sys.stderr.fileno())  # libFuzzer has a line for each input it keeps
        _fuzz(name, target, Path(folder), args)

    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+b") as log:
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
        if process.exitcode not in (0, _FOUND):
            log.seek(0)
            print(f"{name} died:", log.read()[-3000:].decode(errors="replace"), flush=True)
    return process.exitcode == 0


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    add = parser.add_argument
    add("targets", metavar="TARGET", nargs="*", help="default: all")
    add("--seconds", type=float, default=20, help="of CPU time for each target (default: 20)")
    add("--seed", type=int, default=1, help="above 0 (default: 1)")
    add("--blind", action="store_true", help="do without atheris: more inputs, but no guidance")
    add("--finds", type=Path, default=Path("build/fuzz"), help="default: build/fuzz")
    add("--again", type=Path, metavar="FILE", help="run one saved input, and show its traceback")
    args = parser.parse_args()
    args.guided = atheris and not (args.blind or args.again)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    guiding = atheris.instrument_imports(include=PACKAGES) if args.guided else nullcontext()
    with guiding, redirect_stderr(io.StringIO()):  # atheris names each module
        from tests.fuzz.targets import TARGETS

    if set(args.targets) - set(TARGETS) or (args.again and len(args.targets) != 1):
        parser.error(f"the targets are {', '.join(TARGETS)}; --again takes one")
    if args.again:
        with tempfile.TemporaryDirectory() as folder:
            TARGETS[args.targets[0]].run(args.again.read_bytes(), Path(folder))
        return 0
    if not atheris:
        print("atheris is not installed, so coverage will not guide this run", flush=True)
    args.finds.mkdir(parents=True, exist_ok=True)
    return sum(not _passes(name, TARGETS[name], args) for name in args.targets or TARGETS) > 0


if __name__ == "__main__":
    sys.exit(main())

"""Work in a process of its own, so that it starts cold, and a crash or a hang costs only itself."""

import contextlib
import multiprocessing
import time
import traceback

import jax

from benchmarks.device import stand_in

#: Where a job runs: JAX's default device, a CPU that stands in for one, or the CPU in float64.
ACCELERATOR, STAND_IN, REFERENCE = "accelerator", "stand-in", "reference"
_PATIENCE = 0.7  # of the time that is left, for a job that others are waiting behind


class Failed(Exception):
    """The message is one line for a table. Any traceback has gone to the standard error."""


class Job:
    """Runs a generator function. It goes to its first `yield` at once, and on when told to."""

    def __init__(self, place, deadline, function, *arguments):
        context = multiprocessing.get_context("spawn")
        self._deadline, (self._pipe, theirs) = deadline, context.Pipe()
        self._process = None
        if time.monotonic() < deadline:
            self._process = context.Process(
                target=_serve, args=(theirs, place, function, arguments)
            )
            self._process.start()
            theirs.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._process is not None:
            self._process.kill()
            self._process.join()

    def result(self, patience=1.0):
        """What it yields next, within that share of the time to its deadline."""
        seconds = patience * max(self._deadline - time.monotonic(), 0)
        if self._process is None or not self._pipe.poll(seconds):
            self.__exit__()
            raise Failed("out of time")
        try:
            found = self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join()
            raise Failed(f"the process ended with code {self._process.exitcode}") from None
        if isinstance(found, Failed):
            raise found
        return found

    def resumed(self, value=None):
        """The next result, after its `yield` has returned `value`."""
        if time.monotonic() >= self._deadline:
            raise Failed("out of time")
        try:
            self._pipe.send(value)
        except ConnectionError:
            raise Failed("the process ended while it waited") from None
        return self.result(_PATIENCE)


def run(place, deadline, function, *arguments):
    """The result of a plain function."""
    with Job(place, deadline, _once, function, *arguments) as job:
        return job.result()


def _once(function, *arguments):
    yield function(*arguments)


def in_turn(place, deadline, calls, workers):
    """For each call, a function that gives it the device and returns its result, or raises.

    Jobs compile side by side, but none is timed until all of them have fallen quiet.
    """
    for first in range(0, len(calls), workers):
        with contextlib.ExitStack() as stack:
            some = calls[first : first + workers]
            wave = [stack.enter_context(Job(place, deadline, *call)) for call in some]
            for job, turn in [(job, _when_ready(job)) for job in wave]:
                with job:
                    yield turn


def _when_ready(job):
    try:
        job.result(_PATIENCE)
    except Failed as failure:

        def refuse(value=None, failure=failure):
            raise failure

        return refuse
    return job.resumed


def _serve(pipe, place, function, arguments):
    try:
        if place == STAND_IN:
            stand_in.install()
        elif place == REFERENCE:
            jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_x64", place == REFERENCE)
        stages, value = function(*arguments), None
        while True:
            pipe.send(stages.send(value))
            value = pipe.recv()
    except Exception as error:
        traceback.print_exc()
        pipe.send(Failed(" ".join(f"{type(error).__name__}: {error}".split())[:200]))

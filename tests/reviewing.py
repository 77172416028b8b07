"""A review server of the test's own, on the loopback address."""

import subprocess
import tempfile
from contextlib import contextmanager

from playwright.sync_api import expect

from helpers import AFGPU

expect.set_options(timeout=60_000)


@contextmanager
def review_server(*arguments):
    """The address and the process."""
    command = [*AFGPU, "review", *arguments, "--no-browser"]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=folder) as server,
    ):
        try:
            yield server.stdout.readline().strip(), server
        finally:
            server.terminate()


@contextmanager
def reviewing(*arguments):
    """The address. The server is killed at the end, and given no chance to tidy up."""
    with review_server(*arguments) as (address, server):
        yield address
        server.kill()

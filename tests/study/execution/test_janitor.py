import subprocess
import sys
from pathlib import Path

from tests.study.harness import ROOT, Command, wait_for

DRIVER = """
import os, subprocess
from study.execution.janitor import tended_scratch
with tended_scratch() as scratch:
    print(scratch, flush=True)
    subprocess.run("sleep 999 &", shell=True)
    os._exit(3)
"""


def test_a_process_orphaned_before_anyone_saw_it_ends_with_the_driver_and_a_stranger_does_not(tmp_path):
    with subprocess.Popen(["sleep", "999"]) as stranger:
        try:
            command = Command([sys.executable, "-c", DRIVER], tmp_path, {"PYTHONPATH": str(ROOT)}).finish(3)
            wait_for(lambda: not Path(command.out.strip()).exists(), 20)
            assert stranger.poll() is None
        finally:
            stranger.kill()

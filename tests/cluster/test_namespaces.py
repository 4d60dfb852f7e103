import subprocess
import sys

import pytest

from study.execution.environment import ROOT

NAMESPACES = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]


@pytest.mark.cluster
@pytest.mark.longest
@pytest.mark.parametrize(
    "scenario", ["lose_a_node", "cancel_and_submit_again", pytest.param("fill_the_disk", marks=pytest.mark.thorough)]
)
def test_scenario(scenario, tmp_path):
    inside = [
        "bash",
        "-c",
        'ip link set lo up && "$@"; exit $?',
        "bash",
        sys.executable,
        "-m",
        "tests.cluster.scenarios",
    ]
    command = [*NAMESPACES, *inside, scenario, tmp_path]
    done = subprocess.run(command, cwd=ROOT, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0 and "scenario passed" in done.stdout, done.stdout[-5000:] + done.stderr[-5000:]

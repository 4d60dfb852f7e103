"""Whatever a method starts, and however it ends, its seed ends too and no process stays behind."""

import psutil
import pytest

from fbr_core.basics.errors import ShortOfMemoryError
from study.execution.methods import process
from tests.study.harness import wait_for
from tests.study.methods import RULE, run, source_of

pytestmark = pytest.mark.slow

TOP = """
import multiprocessing, pathlib, subprocess

def own_id(_):
    return os.getpid()

def note(options, *ids):
    pathlib.Path(options["ids"]).write_text(" ".join(map(str, [os.getpid(), *ids])))

"""


@pytest.fixture
def running(tmp_path):
    """Runs the body of a `train`, which notes the ids of its children. None of them may outlive it."""

    def is_alive(number):
        try:
            return psutil.Process(number).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    yield lambda body, seconds=None: run(source_of(body, TOP), seconds, ids=str(tmp_path / "ids")).result
    ids = list(map(int, (tmp_path / "ids").read_text().split()))
    assert len(ids) > 1
    wait_for(lambda: not any(map(is_alive, ids)), 10)


def test_a_method_is_killed_while_its_pool_holds_the_pipe(running):
    pool = "pool = multiprocessing.get_context('fork').Pool(2)\nnote(options, *pool.map(own_id, range(4)))\n"
    with pytest.raises(ShortOfMemoryError, match="was killed"):
        running(pool + "pool.map_async(time.sleep, [999, 999])\ntime.sleep(0.2)\nos.kill(os.getpid(), 9)")


def test_a_method_spawns_a_pool_and_strays_a_daemon(running):
    pool = "pool = multiprocessing.get_context('spawn').Pool(1)\n"
    daemon = "stray = subprocess.check_output('setsid sleep 999 >/dev/null 2>&1 & echo $!', shell=True)\n"
    result = running(f"{pool}{daemon}note(options, int(stray), *pool.map(own_id, [0]))\n{RULE}")
    # The child imported torch, and that is the method's time.
    assert result.status == "ok" and result.train_seconds > 0.3


@pytest.mark.parametrize(
    ("seconds", "forever", "cause"),
    [(0.1, "burn(999)", "did not return from train within"), (None, "time.sleep(999)", "seems to be stuck")],
)
def test_a_method_that_never_returns_is_ended(running, monkeypatch, seconds, forever, cause):
    monkeypatch.setattr(process, "SPARE_SECONDS", 2.0)
    monkeypatch.setattr(process, "IDLE_SECONDS", 4.0)
    result = running(f"note(options, subprocess.Popen(['sleep', '999']).pid)\n{forever}", seconds)
    assert result.status == "failed" and cause in result.message

import signal
import sys

import pytest

from study.cli import driver
from study.cli.interrupts import INTERRUPTED
from tests.study.harness import ROOT, Command

PROGRAM = """
import ctypes, signal, time
from study.cli import interrupts
{before}
interrupts.end_on_ctrl_c(lambda: (print("last act", flush=True), {last_act}))
print("ready", flush=True)
{work}
"""
HOSTILE = {
    "swallows every exception": "while True:\n try: time.sleep(1)\n except BaseException: pass",
    "waits inside a C library": "c, lock = ctypes.CDLL(None), ctypes.create_string_buffer(256)\n"
    "c.pthread_mutex_init(lock, None), c.pthread_mutex_lock(lock), c.pthread_mutex_lock(lock)",
    "hangs as it exits": "import atexit; atexit.register(time.sleep, 999)",
}


def interrupted(tmp_path, work="time.sleep(999)", before="", last_act=None):
    program = PROGRAM.format(work=work, before=before, last_act=last_act)
    command = Command([sys.executable, "-c", program], tmp_path, {"PYTHONPATH": str(ROOT)})
    command.until(lambda: "ready" in command.out)
    command.process.send_signal(signal.SIGINT)
    return command


@pytest.mark.parametrize("kind", HOSTILE)
def test_ctrl_c_ends_a_program_that(kind, tmp_path):
    command = interrupted(tmp_path, HOSTILE[kind]).finish(130)
    assert command.err == f"{INTERRUPTED}\n" and "last act" in command.out


def test_a_last_act_that_hangs_is_given_up(tmp_path):
    command = interrupted(tmp_path, before="interrupts.LAST_ACT_SECONDS = 0.1", last_act="time.sleep(999)")
    assert INTERRUPTED in command.finish(130).err


def test_a_second_ctrl_c_does_not_wait(tmp_path):
    command = interrupted(tmp_path, before="interrupts.LAST_ACT_SECONDS = 999", last_act="time.sleep(999)")
    command.until(lambda: "last act" in command.out)
    command.process.send_signal(signal.SIGINT)
    assert INTERRUPTED in command.finish(130).err


@pytest.mark.slow
def test_a_background_job_still_ignores_ctrl_c(tmp_path):
    command = interrupted(tmp_path, "time.sleep(1)", before="signal.signal(signal.SIGINT, signal.SIG_IGN)")
    assert "last act" not in command.finish(0).out


def test_a_program_that_calls_the_command_keeps_its_own_ctrl_c(fbr, monkeypatch, tmp_path):
    handlers, usual = [], signal.getsignal(signal.SIGINT)

    def work(*_):
        handlers.append(signal.getsignal(signal.SIGINT))
        raise KeyboardInterrupt

    monkeypatch.setattr(driver, "_work", work)
    monkeypatch.chdir(tmp_path)
    code, _, message = fbr("search", "fbr_weights")
    assert code == 130 and INTERRUPTED in message and handlers == [usual]

"""Small methods, written as a user would, and one seed of one in a process of its own."""

from functools import cache

from fbr_core.api import judge_of
from fbr_core.recipes import resolve
from study.execution.job import Job, UsersMethod
from study.execution.methods.run import MethodRun
from tests.formulas import known
from tests.study.harness import TINY

SETTINGS = resolve("quick", TINY, known("put"))
BURN = "def burn(s):\n    end = time.thread_time() + s\n    while time.thread_time() < end: pass\n"
RULE = "return {'stop': lambda t, x: x[:, 0] < 80}"
judge = cache(judge_of)

# Its rule stops below LEVEL, which the third file holds.
THREE_FILES = {
    "mine.py": "from parts.rule import below\n\ndef train(problem, seed, options):\n    return {'stop': below}\n",
    "parts/rule.py": "from levels import LEVEL\n\ndef below(t, x):\n    return x[:, 0] < LEVEL\n",
    "levels.py": "LEVEL = 80\n",
}


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def source_of(body, top=""):
    """`body` is that of `train`, and `top` runs on import."""
    head = f"import os, time, torch\n{BURN}{top}def train(problem, seed, options):\n    "
    return (head + body.replace("\n", "\n    ")).encode()


def run(source, seconds=None, seed=3, settings=SETTINGS, **options):
    method = UsersMethod("mine.py", source if isinstance(source, bytes) else source_of(source), options)
    return MethodRun(Job(0, seed, settings, judge(settings), method=method, seconds=seconds), "cpu").advance(1e6)

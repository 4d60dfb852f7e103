import pytest

from study.cli import main
from tests.study.harness import Command


@pytest.fixture(autouse=True)
def _end_leftovers(monkeypatch):
    """A test that fails half way must not leave its processes running."""
    started, start = [], Command.__init__

    def recording(self, *arguments, **options):
        start(self, *arguments, **options)
        started.append(self)

    monkeypatch.setattr(Command, "__init__", recording)
    yield
    for command in started:
        command.end()


@pytest.fixture
def fbr(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder. Gives the exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        with pytest.raises(SystemExit) as ended:
            main([str(word) for word in words])
        return ended.value.code, *capsys.readouterr()

    return run

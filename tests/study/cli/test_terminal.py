from study.cli import terminal


def test_work_from_a_checkpoint_does_not_shorten_the_time_left(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(terminal.time, "monotonic", lambda: now[0])
    meter = terminal.Meter(None, "Runs")
    meter.update(4, 20)
    now[0] = 120.0
    meter.update(6.5, 20, carried=1.5)
    assert capsys.readouterr().err == "Runs: 6/20, about 27 min left\n"

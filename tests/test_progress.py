"""The line that says what is being done."""

import threading

from epidrift import progress


def test_a_long_wait_names_the_call_and_its_stage_and_is_then_cleared(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_DELAY", 0.2)
    with progress.shown_always(), progress.progress("simulate", 4) as task:
        task.update()
        with progress.progress("compiling"):
            seen, pause = "", threading.Event()
            while "compiling" not in seen and not pause.wait(0.05):
                seen += capsys.readouterr().err
    assert "simulate:  25%" in seen
    assert not capsys.readouterr().err.strip()


def test_a_short_call_and_a_log_get_nothing(monkeypatch, capsys):
    with progress.shown_always(), progress.progress("quick"):
        pass
    monkeypatch.setattr(progress, "_DELAY", 0)
    with progress.progress("unwatched"):
        threading.Event().wait(0.1)
    assert not capsys.readouterr().err

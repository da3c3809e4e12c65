"""Every demo explains itself and runs at a small size. They share one process, and so its compiled forms."""

import runpy
import sys
from pathlib import Path

import pytest
from cases import WORLD

FOLDER = Path(__file__).parents[1] / "demos"
DEMOS = [path.stem for path in sorted(FOLDER.glob("[!_]*.py"))]


@pytest.fixture
def run_demo(shared_path, monkeypatch, capsys):
    """Runs a demo in an empty folder, and returns what this rank printed."""
    monkeypatch.chdir(shared_path)
    monkeypatch.syspath_prepend(FOLDER)

    def run(name, *arguments):
        script = str(FOLDER / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        try:
            runpy.run_path(script, run_name="__main__")
        except SystemExit as stop:
            assert not stop.code, capsys.readouterr().err
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("name", DEMOS)
def test_help(name, run_demo, shared_path):
    text = run_demo(name, "--help")
    assert "usage:" in text and "--quick" in text
    assert not any(shared_path.iterdir())


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.mpi] * (n == "bracket")) for n in DEMOS])
def test_quick(name, run_demo, shared_path):
    text = run_demo(name, "--quick")
    assert bool(text.strip()) == (WORLD.rank == 0)
    assert {path.name for path in shared_path.iterdir()} <= {"results"}
    assert all(path.stat().st_size for path in shared_path.rglob("*.*"))

"""Ctrl-C at a fixed point of start-up: a stand-in for xarray sends it as it is imported."""

import os
import signal
import subprocess
import sys

import pytest

from xpanel._utils import interrupts

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def interrupted(folder, *arguments):
    (folder / "xarray.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    path = os.pathsep.join([str(folder), *sys.path])
    return subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.parametrize("way", ["-m xpanel", "-Bmxpanel", "script"])
def test_the_command_leaves_quietly(tmp_path, way):
    script = tmp_path / "xpanel"
    script.write_text("from xpanel.cli import main; main()")
    done = interrupted(tmp_path, *([script] if way == "script" else way.split()), "fit", "y ~ x")
    assert (done.returncode, done.stderr) == (130, "xpanel: error: Interrupted.\n")


def test_another_program_keeps_its_keyboard_interrupt(tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "__init__.py").write_text("import xpanel")
    assert "KeyboardInterrupt" in interrupted(tmp_path, "-m", "study", "xpanel").stderr


def test_a_running_command_can_clean_up():
    before = signal.signal(signal.SIGINT, interrupts._leave)
    try:
        with interrupts.interruptible():
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert signal.getsignal(signal.SIGINT) is interrupts._leave
    finally:
        signal.signal(signal.SIGINT, before)

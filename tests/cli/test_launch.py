import os
import subprocess
import sys

import pytest

from bids_qsm.cli.launch import HUGE_PAGES
from tests.support import ROOT

# In the app's place: it leaves its output in the buffer, and work for an exit handler.
SCRIPT = """
import atexit, os
from bids_qsm.cli import launch

def main():
    atexit.register(print, "tidied")
    print(*[os.environ.get(name) for name in launch.HUGE_PAGES])
    return 18

launch.main = main
launch.launch()
"""


def launched(*words, **environment):
    plain = {name: value for name, value in os.environ.items() if name not in HUGE_PAGES}
    done = subprocess.run(
        [sys.executable, *words], cwd=ROOT, env=plain | environment, capture_output=True, text=True
    )
    return done.returncode, done.stdout.split()


@pytest.fixture
def script(tmp_path):
    (tmp_path / "app.py").write_text(SCRIPT)
    return tmp_path / "app.py"


@pytest.mark.skipif(sys.platform != "linux", reason="huge pages are asked of glibc")
def test_the_command_gets_huge_pages_and_loses_nothing_as_it_ends(script):
    assert launched(script, "a b") == (18, [*HUGE_PAGES.values(), "tidied"])


def test_the_users_own_memory_settings_are_left_alone(script):
    assert launched(script, THP_MEM_ALLOC_ENABLE="0") == (18, ["None", "0", "tidied"])


def test_another_program_is_not_restarted():
    assert launched("-c", SCRIPT) == (18, ["None", "None", "tidied"])

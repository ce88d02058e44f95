import os
import shutil
import sys
from pathlib import Path

from tests.support import run

ROOT = Path(__file__).parents[2]


def test_a_clone_without_symlinks_imports_from_its_root(tmp_path):
    linked = ("runtime", "trainer", "hil")
    for folder in ("qnnobs", *linked):
        skipped = shutil.ignore_patterns("__pycache__", *linked)
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=skipped)
    for name in linked:
        (tmp_path / "qnnobs" / name).write_text(f"../{name}")  # as git writes a link there
    code = (
        "import qnnobs, qnnobs.cli, sys; "
        "print(*(sys.modules[x.__module__].__file__ for x in "
        "(qnnobs.Model, qnnobs.c_header, qnnobs.connect)), sep='\\n')"
    )
    env = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    files = run(sys.executable, "-c", code, cwd=tmp_path, env=env).splitlines()
    assert [Path(file).relative_to(tmp_path).parts[0] for file in files] == list(linked)

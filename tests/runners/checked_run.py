"""Runs a reproduction's script, and writes the faults of each figure's labels beside its picture.

python -m tests.runners.checked_run SCRIPT [ARGUMENTS], with runners/ on the path
"""

import runpy
import sys

import reproduction

from tests.plots.labels import label_faults


class CheckedRun(reproduction.Run):
    def save(self, figure, name):
        with label_faults(figure) as faults:
            super().save(figure, name)
        (self.folder / f"{name}.faults").write_text("\n".join(faults), encoding="utf-8")


if __name__ == "__main__":
    # The script's worker processes find the class by its module's name, which must not be __main__.
    from tests.runners import checked_run

    reproduction.Run = checked_run.CheckedRun
    del sys.argv[0]
    runpy.run_path(sys.argv[0], run_name="__main__")

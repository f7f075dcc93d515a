"""Run the examples of a page of the manual in order, in this folder, with this Python's commands.

A `console` block has commands after `$`, each with the lines that it prints; `...` leaves some out.
A `pycon` block is a doctest.
"""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
page, names = Path(sys.argv[1]), {}
os.environ.update(COLUMNS="100", PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}")

for language, block in re.findall(r"```(console|pycon)\n(.*?)```", page.read_text(), re.S):
    if language == "pycon":
        examples = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
        assert not doctest.DocTestRunner(optionflags=FLAGS).run(examples, clear_globs=False).failed
        names = examples.globs
        continue
    for step in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.M)[1:]:
        command, _, expected = step.partition("\n")
        done = subprocess.run(command, shell=True, capture_output=True, encoding="utf-8-sig")
        printed = done.stderr if done.returncode else done.stdout
        assert bool(done.returncode) == expected.startswith("error:"), f"{command}\n{printed}"
        is_same = doctest.OutputChecker().check_output(expected or "...", printed, FLAGS)
        assert is_same, f"{command}\n{printed}"

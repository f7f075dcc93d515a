"""Run a program as if on Python 3.9."""

import runpy
import sys

sys.version_info = (3, 9)
runpy.run_path(sys.argv[1])

"""Load a pickled list of pickles as an executor would, which lacks the package, and count them."""

import pickle
import sys
from pathlib import Path

sys.modules["choicerank_spark"] = None
print(len([pickle.loads(x) for x in pickle.loads(Path(sys.argv[1]).read_bytes())]))

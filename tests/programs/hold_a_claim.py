"""Claim a folder, and keep renewing the claim."""

import sys
import time

from choicerank_spark.storage import claim
from choicerank_spark.storage.paths import locate

claim.RENEW_SECONDS = 0.05
with claim.Claim(locate(None, sys.argv[1])).held():
    print("held", flush=True)
    time.sleep(300)

"""`python -m bids_qsm` is `bids-qsm`."""

import sys

from bids_qsm.cli.app import main

sys.exit(main())

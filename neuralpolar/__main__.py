"""`python -m neuralpolar`."""

import sys

from neuralpolar.cli.main import main

sys.exit(main())

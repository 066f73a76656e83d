"""Lets `python -m rigtool` stand for the `rigtool` command."""

import sys

from rigtool.cli.main import main

sys.exit(main())

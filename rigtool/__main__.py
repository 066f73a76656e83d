import sys

from rigtool.cli.main import main

sys.exit(main())

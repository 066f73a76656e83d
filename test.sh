#!/usr/bin/env bash
# Sets rigtool up and runs its tests. Any arguments are passed to pytest.
set -euo pipefail
cd "$(dirname "$0")"
bash scripts/setup.sh
exec .venv/bin/python -m pytest -n 2 --dist worksteal "$@"

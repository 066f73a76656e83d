#!/usr/bin/env bash
# Sets rigtool up and runs its tests, less the slow ones. Any arguments are passed to pytest, so
# `./test.sh -m slow` runs those.
set -euo pipefail
cd "$(dirname "$0")"
bash scripts/setup.sh
unset PYTHONDONTWRITEBYTECODE  # The tests start hundreds of processes.
# More workers than cores, because the tests in real time mostly wait.
exec .venv/bin/python -m pytest -n 4 --dist worksteal -m 'not slow' "$@"

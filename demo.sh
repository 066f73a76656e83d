#!/usr/bin/env bash
# Sets rigtool up and runs `rigtool simulate`, to which any arguments are passed.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
bash "$here/scripts/setup.sh"
if [ -n "${DISPLAY:-}" ] || [ "$(uname)" != Linux ]; then
    exec "$here/.venv/bin/rigtool" simulate "$@"
fi
echo "There is no screen, so the windows open on a virtual one." >&2
# With no terminal on its input, rigtool closes the viewer itself at the end.
exec xvfb-run -a -s '-screen 0 1920x1080x24' "$here/.venv/bin/rigtool" simulate "$@" </dev/null

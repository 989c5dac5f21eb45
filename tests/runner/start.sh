#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: start.sh MODULE
# Does the set-up, which also installs Python, then runs tests/MODULE.py.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/../kernel/env.sh"

"$top/tests/kernel/setup.sh" >/dev/null </dev/null
export GUEST_ARCH=$arch GUEST_USERLAND=$userland GUEST_EXERCISERS=$exercisers
PYTHONPATH=$top/tests PYTHONPYCACHEPREFIX=$cache/pycache exec python3 -m "$1"

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# `make release-check`: the checks that take too long for .ci/run. PARTS=list runs some of them,
# and T=globs narrows those that run selftests.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/../kernel/env.sh"
cd "$top"
unset MAKEFLAGS

all=(in-tree kselftest packages upgrades debian debian-7.2 arm64 arm64-64k long)

run_part() {
	case $1 in
	in-tree | kselftest | packages | upgrades) "tests/release/$1.sh" ;;
	long) LONG=1 make test ;;
	# The host tests do not depend on the kernel.
	*) make test KERNEL="$1" T="${T:-$(basename -s .sh tests/selftests/*.sh | grep -vx lib | xargs)}" ;;
	esac
}

IFS=', ' read -ra parts <<<"${PARTS:-${all[*]}}"
for part in "${parts[@]}"; do
	[[ " ${all[*]} " == *" $part "* ]] || die "PARTS=$part: no such part. There are: ${all[*]}"
done

failed=()
for part in "${parts[@]}"; do
	say "release check: $part"
	run_part "$part" || failed+=("$part")
done
((${#failed[@]} == 0)) || die "release check failed: ${failed[*]}"
say "release check passed: ${parts[*]}"

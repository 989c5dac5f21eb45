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

# Each is meant to end within an hour on two cores. The part "long" is the last three in one.
all=(in-tree kselftest packages upgrades debian debian-7.2 arm64 arm64-64k
	debug-{1..4} long-{host,stress,others})
stress=(write-concurrency write-stress secure-stress)

# selftests [PATTERN]: the names of those whose source matches, one on each line.
selftests() {
	grep -lE "${1:-.}" tests/selftests/*.sh | xargs basename -s .sh | grep -vx lib
}

other_long_selftests() {
	selftests '\bLONG\b|is_long' | grep -vxFf <(printf '%s\n' "${stress[@]}")
}

run_part() {
	case $1 in
	in-tree | kselftest | packages | upgrades) "tests/release/$1.sh" ;;
	debug-?) make test KERNEL=debug T="${T:-$(selftests | sed -n "${1#debug-}~4p" | xargs)}" ;;
	long) LONG=1 make test ;;
	long-host) LONG=1 make test T=host ;;
	long-stress) LONG=1 make test T="${T:-${stress[*]}}" ;;
	long-others) LONG=1 make test T="${T:-$(other_long_selftests | xargs)}" ;;
	# The host tests do not depend on the kernel.
	*) make test KERNEL="$1" T="${T:-$(selftests | xargs)}" ;;
	esac
}

IFS=', ' read -ra parts <<<"${PARTS:-${all[*]}}"
for part in "${parts[@]}"; do
	[[ " ${all[*]} long " == *" $part "* ]] || die "PARTS=$part: no such part. There are: ${all[*]}"
done

failed=()
for part in "${parts[@]}"; do
	say "release check: $part"
	run_part "$part" || failed+=("$part")
done
((${#failed[@]} == 0)) || die "release check failed: ${failed[*]}"
say "release check passed: ${parts[*]}"

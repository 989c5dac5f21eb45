#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Installs the selftests from a Linux tree as kselftest does, and runs them in a guest through the
# kernel's run_kselftest.sh. T=globs picks some.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/../kernel/env.sh"
# shellcheck source=tests/release/tree.sh
. "$top/tests/release/tree.sh"

make_tree rsync
share=$work/kselftest
rm -rf "$share"
make -s -C "$work/linux/tools/testing/selftests" TARGETS=filesystems/udf_rs \
	INSTALL_PATH="$share" install
mkdir "$share/bin"
cp "$cache"/{fsx,pjdfstest}/bin/* "$share/bin"

IFS=', ' read -ra globs <<<"${T:-*}"
chosen=()
while read -r test; do
	for glob in "${globs[@]}"; do
		# shellcheck disable=SC2053 # a pattern
		[[ ${test#*:} != $glob.sh ]] || chosen+=(--test "$test")
	done
done <"$share/kselftest-list.txt"
((${#chosen[@]})) || die "T=${T:-} matches nothing in $share/kselftest-list.txt"

# The machine has volumes of its own, which the tests must leave alone.
cat >"$work/script" <<END
set -e
PATH+=:/share/bin
mkfs.ext4 -q /tmp/own.img 4M
mount /tmp/own.img /media
before=\$(losetup; cat /proc/mounts)
/share/run_kselftest.sh ${chosen[*]}
dmsetup --noudevsync create own --table "0 8 zero"
/share/filesystems/udf_rs/write-power-cut.sh | grep 'SKIP device-mapper'
diff <(echo "\$before") <(losetup; cat /proc/mounts)
END
make -s -C "$top" run FS=none TIMEOUT=0 SHARE="$share" SCRIPT="$work/script" | tee "$work/kselftest.log"
passed=$(grep -cE '^ok [0-9]+ selftests: [^#]*$' "$work/kselftest.log" || true)
((passed == ${#chosen[@]} / 2)) || die "only $passed of $((${#chosen[@]} / 2)) kselftests passed"

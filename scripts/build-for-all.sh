#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: build-for-all.sh
# Has DKMS build and install the module for each kernel that has its headers and lacks the module.
# A failure is explained, and the status is 0 all the same: it must not stop an upgrade.
set -uo pipefail

top=$(cd "$(dirname "$0")/.." && pwd -P)
version=${top##*/udf-rs-}
# The status with which DKMS passes over a kernel that is too old.
EXCLUDED=77

# explain RELEASE OUTPUT
explain() {
	local log=/var/lib/dkms/udf-rs/$version/build/make.log kept=/var/log/udf-rs-dkms-$1.log

	echo "udf_rs: WARNING: Linux $1 gets no udf_rs module, because:"
	if [[ $2 == *"$log"* ]] && cp "$log" "$kept"; then
		grep -A 3 '^udf_rs: ' "$kept" | grep -E '^(udf_rs: | {8})' | grep -v regenerating ||
			grep -m 5 -E '(^|: )error' "$kept" || tail -n 5 "$kept"
		echo "The whole log is $kept."
	else
		tail -n 5 <<<"$2"
	fi
	echo "That kernel is not affected otherwise, but cannot mount the type udf_rs."
	echo "To try again, run: dpkg-reconfigure udf-rs-dkms"
}

[[ ! -e /etc/dkms/no-autoinstall ]] || exit 0
for headers in /lib/modules/*/build; do
	[[ -d $headers/include ]] || continue
	release=${headers%/build}
	release=${release##*/}
	[[ $(dkms status -m udf-rs -v "$version" -k "$release") != *': installed'* ]] || continue

	echo "udf_rs: building the module for Linux $release"
	output=$(dkms install -m udf-rs -v "$version" -k "$release" 2>&1)
	case $? in
	0) rm -f "/var/log/udf-rs-dkms-$release.log" ;;
	"$EXCLUDED") echo "udf_rs: passed over Linux $release, which is too old" ;;
	*) explain "$release" "$output" >&2 ;;
	esac
done
exit 0

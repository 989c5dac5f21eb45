#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Writing more than the guest has memory for, so that reclaim waits for writeback.
# needs: cpus=2 memory=128 disks=512M timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"

prepare() {
	prepare_layouts 0
	head -c 1000003 /dev/urandom >noise
}

# noise MEGABYTES: no two blocks of it are alike.
noise() {
	local copies
	[[ -e /tmp/noise ]] || cp "$DATA/noise" /tmp
	mapfile -t copies < <(yes /tmp/noise | head -n "$1")
	cat "${copies[@]}"
}

pages_reclaimed() {
	awk '/^pgsteal_file / { print $2 }' /proc/vmstat
}

# overflow LAYOUT MEGABYTES
overflow() {
	local before load

	format_disk "$1"
	mount_layout "$1" "$DEV"
	before=$(pages_reclaimed)
	writeload stress /mnt 2 100 1 "${@:3}" &
	load=$!
	noise "$2" >/mnt/large
	wait "$load"
	(($(pages_reclaimed) > before)) || fail "memory never ran short"
	umount /mnt
	mount -t udf_rs -o ro "$DEV" /mnt
	python3 -IS - "$2" <<-END
		import sys
		noise = open("/tmp/noise", "rb").read()
		with open("/mnt/large", "rb", 0) as file:
		    assert all(file.read(len(noise)) == noise for _ in range(int(sys.argv[1])))
		    assert not file.read(1)
	END
	umount /mnt
	is_clean "$DEV"
}

guest() {
	local layouts=(metadata sparable) size=110 each

	! is_long || layouts=("${!WRITABLE[@]}") size=300
	for each in "${layouts[@]}"; do
		# shellcheck disable=SC2046 # a word or none
		check "$each: $size MB are written in 128 MiB" \
			overflow "$each" "$size" $([[ $each != protected ]] || echo protected)
	done
}

run_phase "$@"

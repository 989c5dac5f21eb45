#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Every kind of change at once on four CPUs, on each writable layout, while the volume is frozen
# and thawed and its caches are dropped. LONG=1 goes on for half an hour.
# needs: cpus=4 timeout=3600
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"

LONG_SECONDS=1800

prepare() {
	prepare_layouts $((${LONG:-0} ? 256 : 32)) "${!WRITABLE[@]}"
}

# Reading the programs again from the host would take longer than the races.
pin_programs() {
	python3 -IS -c 'import collections.abc, ctypes, fcntl, mmap, os, sys
programs = [mmap.mmap(os.open(path, 0), 0, prot=mmap.PROT_READ) for path in sys.argv[1:]]
ctypes.CDLL(None).mlockall(1)
ctypes.CDLL(None).pause()' /opt/udf_rs/bin/{fsck.udf_rs,fsprobe,writeload} /usr/bin/{mount,umount,tar} &
}

# round LAYOUT STEPS SEED
round() {
	local successes stress=(writeload stress /mnt 4 "$2" "$3")

	echo "seed $3"
	[[ $1 != protected ]] || stress+=(protected)
	attach_layout "$1"
	mount_layout "$1" "$LOOP"
	successes=$(python3 -IS "$TESTS/selftests/common/racers.py" /mnt/shared $(($2 / 3)) "$3" "${stress[@]}")
	((successes > $2 / 2))

	fsprobe dump /mnt -blocks -atime >/tmp/before
	umount /mnt
	is_clean "$IMAGE"
	mount -t udf_rs -o ro "$LOOP" /mnt
	fsprobe dump /mnt -blocks -atime >/tmp/after
	umount /mnt
	same_files /tmp/before /tmp/after
	losetup --detach "$LOOP"
}

rounds() {
	local deadline=$((SECONDS + LONG_SECONDS / ${#WRITABLE[@]})) seed=1

	round "$1" 150 0
	while is_long && ((SECONDS < deadline)); do
		round "$1" 2000 $((seed++))
	done
}

guest() {
	pin_programs
	for layout in "${!WRITABLE[@]}"; do
		check "racing changes on $layout" rounds "$layout"
	done
	kill $!
}

run_phase "$@"

# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What the selftests that write share. Source it after lib.sh.
# shellcheck source=tests/selftests/common/compare.sh
. "$TESTS/selftests/common/compare.sh"

declare -A LAYOUTS=(
	[1.02]="-r 1.02 -b 512"
	[2.01]="-r 2.01 -b 2048"
	[2.50]="-r 2.50 --metadata duplicate -b 512"
)
IMAGE=/tmp/volume.img

# format FILE REVISION SIZE [MKFS_OPTION...]
format() {
	rm -f "$1"
	truncate -s "$3" "$1"
	# shellcheck disable=SC2086 # a list of options
	mkfs.udf_rs -q ${LAYOUTS[$2]} "${@:4}" "$1"
}

# fresh REVISION [SIZE [OPTIONS]]: mounts a new $IMAGE, which is $LOOP, and goes there.
fresh() {
	format "$IMAGE" "$1" "${2:-16M}"
	attach "$IMAGE"
	mount -t udf_rs ${3:+-o "$3"} "$LOOP" /mnt
	cd /mnt || return
}

# Unmounts, and checks that the volume is closed and sound.
finish() {
	cd / && umount /mnt
	fsck.udf_rs -n "$IMAGE"
}

# Like finish, and then mounts again: the files must be what they were.
cycle() {
	fsprobe dump /mnt -blocks -atime >/tmp/before
	finish
	mount -t udf_rs "$LOOP" /mnt
	cd /mnt || return
	fsprobe dump /mnt -blocks -atime >/tmp/after
	same_files /tmp/before /tmp/after
}

# on REVISION COMMAND...: runs the command in a new volume, which must keep what it did.
on() {
	fresh "$1"
	"${@:2}"
	cycle
	finish
}

# entry_sector FILE: where its entry is in $IMAGE, which is UDF 1.02.
entry_sector() {
	echo $(($(udfinfo "$IMAGE" | grep -oP 'start=\K\d+(?=,.*PSPACE)') + $(stat -c %i "$1") - 1))
}

# syscalls VERB ARGUMENT...: what no standard program does.
syscalls() {
	python3 -IS "$TESTS/selftests/common/syscalls.py" "$@"
}

# interfaces VERB ARGUMENT...: checks that need system calls of their own.
interfaces() {
	python3 -IS "$TESTS/selftests/common/interfaces.py" "$@"
}

# eventually COMMAND...: waits for the command to succeed, asking every $PAUSE seconds.
eventually() {
	local deadline=$((SECONDS + 180))

	until "$@"; do
		((SECONDS < deadline)) || fail "it never happened: $*"
		sleep "${PAUSE:-1}"
	done
}

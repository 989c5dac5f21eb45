# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What the tests of reading share. Source it after common/compare.sh.

# For tests with many mounts: under emulation, busybox starts in a fifth of the time.
use_busybox() {
	# shellcheck disable=SC2317 # the helpers call them
	{
		mount() { busybox mount -o loud "$@"; }
		umount() { busybox umount "$@"; }
		take_log() { busybox dmesg -c; }
	}
}

# make_folder DIR: files that every mastering program and format can hold.
make_folder() {
	local number
	mkdir -p "$1/a/b/c" "$1/many"
	seq 60000 >"$1/large.txt"
	echo deep >"$1/a/b/c/deep.txt"
	echo mixed >"$1/Mixed Case.tar.gz"
	echo unicode >"$1/größe-日本語"
	: >"$1/empty"
	for number in {1..40}; do
		echo "$number" >"$1/many/file number $number in a directory of several blocks"
	done
}

# make_posix_folder DIR: the same, and what else a user without privileges can make.
make_posix_folder() {
	make_folder "$1"
	mkdir -p "$1"/1/2/3/4/5/6/7/8/9/10
	echo long >"$1/$(printf 'n%.0s' {1..200})"
	ln -s /etc/../x/./y "$1/absolute"
	ln -s a/b "$1/relative"
	ln "$1/large.txt" "$1/a/hard"
	mkfifo "$1/fifo"
	chmod 6751 "$1/empty"
	touch -d '1999-12-31 23:59:59.123456 UTC' "$1/empty"
}

# Prints what udf_rs has logged since the last call.
driver_log() {
	local line
	take_log | while IFS= read -r line; do
		[[ $line != *'udf_rs ('* ]] || echo "$line"
	done
}

# refuses FILE OPTIONS TEXT: the mount fails, and the log has one line, with TEXT in it.
refuses() {
	take_log >/dev/null
	expect_error "$INVALID_MOUNT" mount_image "$1" "ro${2:+,$2}"
	said_once "$3"
}

# said_once TEXT: leaves the line in $SAID.
said_once() {
	SAID=$(driver_log)
	[[ $SAID == *"$1"* && $SAID != *$'\n'* ]] || fail "the log should say '$1' once: '$SAID'"
}

# fails_with ERROR TEXT COMMAND...: the command fails so, and the log gives TEXT as the cause.
fails_with() {
	local log
	expect_error "$1" "${@:3}"
	log=$(driver_log)
	[[ $log == *"$2"* ]] || fail "${*:3}: the log should say '$2': '$log'"
}

# bytes_at FILE OFFSET COUNT
bytes_at() {
	dd if="$1" iflag=skip_bytes,count_bytes skip="$2" count="$3" status=none
}

# counts_from FILE FIRST LENGTH: the file has what the samples' counting() makes.
counts_from() {
	cmp "$1" <(seq "$2" inf | head -c "$3")
}

# Prints the options of the filesystem on /mnt, between commas. Another may lie under it.
shown_options() {
	local target options shown=
	while read -r _ target _ options _; do
		[[ $target != /mnt ]] || shown=,$options,
	done </proc/mounts
	echo "$shown"
}

# Prints the names in a directory, in the shell's order.
names_in() {
	local names=("$1"/*)
	[[ ${names[0]} == "$1/*" ]] || echo "${names[*]##*/}"
}

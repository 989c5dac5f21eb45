# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Compares what udf_rs shows with what a C driver shows. Source it after lib.sh.

# The C driver to compare with.
PEER=${PEER:-udf}
# Arguments for `fsprobe dump`, such as -atime.
DUMP_FIELDS=()

# dump_image FILE [OPTIONS [SECTOR_SIZE]]: prints the volume's tree as $FS shows it.
dump_image() {
	local fields=("${DUMP_FIELDS[@]}") options=ro
	if [[ $FS == iso9660 ]]; then
		# The inode numbers that isofs lists are not those that stat gives, and its default
		# character set depends on the kernel's configuration.
		fields+=(-listed)
		options+=,iocharset=utf8
	elif [[ $FS == udf ]]; then
		options+=,unhide
	fi
	mount_image "$1" "$options${2:+,$2}" "${3:-}"
	if [[ $FS == udf ]]; then
		# With unhide, the C driver also shows UDF 1.50's list of bad blocks.
		fsprobe dump /mnt "${fields[@]}" | sed '\|^\./Non-Allocatable%20Space |d'
	else
		fsprobe dump /mnt "${fields[@]}"
	fi
	umount /mnt
}

# same_files EXPECTED ACTUAL
same_files() {
	[[ -s $1 ]] || fail "$1 is empty"
	[[ $(<"$1") == "$(<"$2")" ]] && return
	diff -U0 "$1" "$2" | head -n 30 || true
	return 1
}

# same_as_c_driver FILE [OPTIONS [SECTOR_SIZE]]: leaves the tree in ./ours.
same_as_c_driver() {
	FS=$PEER dump_image "$@" >theirs
	dump_image "$@" >ours
	same_files theirs ours
}

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Volumes that other programs made look the same as through the C driver.
# needs: timeout=1200
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/compare.sh"
. "$(dirname "$0")/common/volumes.sh"

# udf_rs counts a sector for embedded content, and the blocks of unrecorded extents.
DUMP_FIELDS=(-blocks)

# What mkudffs is told, and how the C driver mounts the volume to fill it.
FILLED=(
	"-r "{1.02,1.50,2.00,2.01}" -b "{512,1024,2048,4096}:
	"-m "{dvdram,dvdrw,cdrw}" -r "{1.50,2.01}:
	"--strategy=4096 -b 2048:"
	"--space=unalloctable --ad=short --noefe:shortad,noadinicb"
)
# The C driver cannot write these.
EMPTY=(
	"-m "{cd,dvd,worm,mo}
	"-m cdr --closed" "-m dvdr" "-m bdr -r 2.50" "-m bdr -r 2.60" "-r 1.01"
)
MASTERED=("-udf" "-udf -R -J -iso-level 3")

prepare() {
	local index block
	for index in "${!FILLED[@]}"; do
		# shellcheck disable=SC2086 # a list of words
		mkudffs --new-file ${FILLED[index]%:*} "filled-$index.img" 20000
	done
	for index in "${!EMPTY[@]}"; do
		# shellcheck disable=SC2086
		mkudffs --new-file ${EMPTY[index]} "empty-$index.img" 3000
	done
	mkudffs --new-file -m cdr -r 1.50 vat-150.img 3000
	make_folder folder
	for index in "${!MASTERED[@]}"; do
		# shellcheck disable=SC2086
		genisoimage -quiet -input-charset utf-8 ${MASTERED[index]} -o "mastered-$index.img" folder
	done
	for block in 512 2048; do
		truncate -s 400M client-"$block".img
		newfs_udf -b "$block" -S set -P volume -L label client-"$block".img
		printf '%s\n' "cd set:volume:label:fileset" "mput folder" sync quit |
			udfclient -W -b "$block" client-"$block".img &
	done
	wait
	unpack_images 'udf*'
}

# Leaves a tree in ../source with what only root can make, and a file of many extents.
source_tree() {
	[[ ! -d ../source ]] || return 0
	make_posix_folder ../source
	mknod ../source/block b 8 3
	mknod ../source/character c 1 3
	chown 1234:70000 ../source/fifo
	printf 'x%8191s' {1..70} | tr ' ' '\0' >../source/sparse
}

filled() {
	local image=$DATA/filled-$1.img
	source_tree
	cp "$image" volume.img
	FS=udf mount_image volume.img "rw${2:+,$2}"
	cp -a --sparse=always ../source /mnt
	rm /mnt/source/many/*\ 1?\ *
	umount /mnt
	same_as_c_driver volume.img
	[[ $(<ours) == *"/sparse type=RegularFile"* ]]
}

mastered() {
	same_as_c_driver "$DATA/$1.img"
	mount_image "$DATA/$1.img" ro
	cmp "$DATA/folder/large.txt" "/mnt/${2:-}/large.txt"
}

# An image has no table of sessions. The C driver tries the first one, but only the last is
# valid (UDF 6.11.3).
sessions() {
	local start
	for start in "${@:2}"; do
		dump_image "$DATA/$1.img" "session=$start" >ours
	done
	FS=udf dump_image "$DATA/$1.img" "session=$start" >theirs
	same_files theirs ours
	dump_image "$DATA/$1.img" >ours
	same_files theirs ours
}

outside_image() {
	need_images
	local name=${1##*/}
	[[ $name != 'udf*.img' ]] || fail "UDF_RS_IMAGES has no UDF volume"
	if [[ $name =~ ^udf-multi-([0-9]+)-([0-9]+)-([0-9]+) ]]; then
		sessions "${name%.img}" "${BASH_REMATCH[@]:1}"
	else
		same_as_c_driver "$1"
	fi
}

# The C driver fails on this table, though UDF 1.50 (2.2.10) allows it.
empty_vat_150() {
	dump_image "$DATA/vat-150.img" >ours
	expect_match "$(<ours)" '^\. type=Directory[^/]*$'
}

same_statfs() {
	local format='%t %s %S %b %f %a %c %d' theirs
	FS=udf mount_image "$DATA/client-2048.img" ro
	theirs=$(stat -f -c "$format" /mnt)
	umount /mnt
	mount_image "$DATA/client-2048.img" ro
	expect_eq "$(stat -f -c "$format" /mnt)" "$theirs"
}

guest() {
	local index image
	use_busybox
	for index in "${!FILLED[@]}"; do
		check "mkudffs ${FILLED[index]%:*}, filled" filled "$index" "${FILLED[index]#*:}"
	done
	for index in "${!EMPTY[@]}"; do
		check "mkudffs ${EMPTY[index]}" same_as_c_driver "$DATA/empty-$index.img"
	done
	check "mkudffs -m cdr -r 1.50" empty_vat_150
	for index in "${!MASTERED[@]}"; do
		check "genisoimage ${MASTERED[index]}" mastered "mastered-$index"
	done
	check "udfclient -b 512" mastered client-512 folder
	check "udfclient -b 2048" mastered client-2048 folder
	check "statfs" same_statfs
	for image in "$DATA"/udf*.img; do
		check "outside image ${image##*/}" outside_image "$image"
	done
}

run_phase "$@"

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Each mount option of the C driver means the same here, and /proc/mounts shows it. Only hidden
# files are shown without being asked for.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/compare.sh"
. "$(dirname "$0")/common/volumes.sh"

DUMP_FIELDS=(-blocks)

prepare() {
	sample-volume --here udf-{plain,unrecognised,sessions,anchor-elsewhere,metadata}
	mkudffs --new-file -b 2048 blank.img 2000
	udfinfo blank.img | sed -n 's/^start=\([0-9]*\).*PSPACE/\1/p' >partition-start
}

# Leaves the tree without options in ../default.
default_tree() {
	[[ -s ../default ]] || FS=udf dump_image "$DATA/udf-plain.img" >../default
}

# reads_alike SAMPLE OPTIONS SHOWN changes|keeps
# The options that /proc/mounts shows include SHOWN, and give the same tree again.
reads_alike() {
	local image=$DATA/$1.img shown
	default_tree
	FS=udf dump_image "$image" "$2" >theirs
	mount_image "$image" "ro${2:+,$2}"
	fsprobe dump /mnt "${DUMP_FIELDS[@]}" >ours
	shown=$(shown_options)
	umount /mnt
	same_files theirs ours
	[[ $shown == *",$3,"* ]] || fail "'$shown' lacks '$3'"
	dump_image "$image" "${shown:1:-1}" >again
	same_files ours again
	if [[ $4 == keeps ]]; then
		same_files ../default ours
	elif [[ $(<../default) == "$(<ours)" ]]; then
		fail "the options change nothing"
	fi
}

# A character that the set lacks is translated as UDF 4.2.2 gives it.
character_set() {
	reads_alike udf-plain iocharset=iso8859-1 iocharset=iso8859-1 changes
	mount_image "$DATA/udf-plain.img" ro,iocharset=iso8859-1
	expect_eq "$(</mnt/gr$'\xf6\xdf'e)" 8-bit
	expect_eq "$(cat /mnt/_$'\xf3'd_#????)" 16-bit
}

refused_alike() {
	local FS
	for FS in udf udf_rs; do
		expect_error "$INVALID_MOUNT" mount_image "$DATA/$1.img" "ro${2:+,$2}"
	done
}

# Prints the owner, group and form of descriptors that $FS records for a new file, and the ICB
# length that is left in a deleted identifier.
recorded() {
	local sector
	cp "$DATA/blank.img" volume.img
	mount_image volume.img "rw${1:+,$1}"
	echo "sought content" >/mnt/file
	echo >/mnt/doomed
	chown 12:34 /mnt/file
	shown_options >shown
	sync -f /mnt
	rm /mnt/doomed
	umount /mnt
	sector=$(field "$(grep -obUaP '\x08file' volume.img)" -14 4)
	sector=$((sector + $(<"$DATA/partition-start")))
	echo "uid $(field $((sector * 2048)) 36 4) gid $(field $((sector * 2048)) 40 4)" \
		"form $(($(field $((sector * 2048)) 34 2) & 7))" \
		"deleted $(field "$(grep -obUa doomed volume.img)" -19 4)"
}

# field OFFSET[:...] DISTANCE BYTES: a number in volume.img.
field() {
	echo $(($(busybox od -An -tu"$3" -N"$3" -j$((${1%%:*} + $2)) volume.img)))
}

writes_alike() {
	expect_match "$(FS=udf recorded "$1")" "^$2"
	expect_match "$(recorded "$1")" "^$2"
	[[ ! ${3:-} || $(<shown) == *",$3,"* ]] || fail "$(<shown) lacks $3"
}

remount() {
	unset -f mount
	mount_image "$DATA/udf-plain.img" ro,uid=7,hide
	expect_error 'No such file' stat /mnt/hidden
	mount -o remount,unhide,gid=8 /mnt
	expect_eq "$(stat -c '%u %g' /mnt/hidden)" "7 8"
}

hides() {
	mount_image "$DATA/udf-plain.img" ro
	expect_eq "$(</mnt/hidden)" hidden
	umount /mnt
	FS=udf mount_image "$DATA/udf-plain.img" ro
	names_in /mnt >theirs
	umount /mnt
	mount_image "$DATA/udf-plain.img" ro,hide
	names_in /mnt >ours
	same_files theirs ours
	expect_error 'No such file' stat /mnt/hidden
	expect_match "$(shown_options)" ,hide,
}

# mount(8) tries again read-only when it is told EACCES.
falls_back_to_read_only() {
	unset -f mount
	mount_image "$DATA/udf-metadata.img"
	expect_match "$(shown_options)" ^,ro,
}

guest() {
	local sample options shown effect
	use_busybox
	while read -r sample options shown effect; do
		check "$options" reads_alike "udf-$sample" "$options" "$shown" "$effect"
	done <<-END
		plain defaults ro keeps
		plain unhide unhide keeps
		plain undelete undelete changes
		plain uid=7,gid=8 uid=7,gid=8 changes
		plain uid=ignore,gid=ignore,utf8,iocharset=utf8 ro keeps
		plain umask=027 umask=027 changes
		plain mode=0640,dmode=0750 mode=0640,dmode=0750 changes
		plain mode=0666,umask=2 mode=0666 changes
		plain bs=2048 bs=2048 keeps
		plain volume=1,partition=2,fileset=3,rootdir=4 ro keeps
		unrecognised novrs novrs keeps
		sessions session=0 session=0 changes
		sessions session=4000 session=4000 keeps
		anchor-elsewhere anchor=300 anchor=300 keeps
		anchor-elsewhere lastblock=300 lastblock=300 keeps
	END
	check "hide leaves out what the C driver does" hides
	check "iocharset" character_set

	for options in bs=512 bs=3000 uid=nobody-here iocharset=absent unknown umask=x; do
		check "$options is refused" refused_alike udf-plain "$options"
	done
	check "novrs is not the default" refused_alike udf-unrecognised ""

	check "writes by default" writes_alike "" "uid 12 gid 34 form 3 deleted 0"
	check "noadinicb" writes_alike noadinicb "uid 12 gid 34 form 1" noadinicb
	check "shortad" writes_alike noadinicb,shortad "uid 12 gid 34 form 0" shortad
	check "adinicb" writes_alike noadinicb,adinicb "uid 12 gid 34 form 3 deleted 0"
	check "longad" writes_alike noadinicb,shortad,longad "uid 12 gid 34 form 1"
	check "uid=forget" writes_alike uid=forget "uid 4294967295 gid 34 form 3 deleted 0" uid=forget
	check "gid=forget" writes_alike gid=forget "uid 12 gid 4294967295 form 3 deleted 0" gid=forget
	check "nostrict" writes_alike nostrict "uid 12 gid 34 form 3 deleted 2048" nostrict
	check "a remount keeps and changes options" remount
	check "what cannot be written mounts read-only" falls_back_to_read_only
}

run_phase "$@"

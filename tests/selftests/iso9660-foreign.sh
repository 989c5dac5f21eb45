#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# ISO 9660 images that other programs made look the same as through isofs, with any option.
# needs: timeout=1200
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/compare.sh"
. "$(dirname "$0")/common/volumes.sh"

PEER=iso9660

XORRISO="xorriso -outdev OUT"
MASTERS=(
	"genisoimage -o OUT "{,"-iso-level "{2,3,4},"-N -d -l",-J,"-J -joliet-long -ucs-level 1"}" plain"
	# -XA would record our own ID, and isofs misses Rock Ridge behind most owners but root.
	"genisoimage -o OUT "{-R,-r,"-R -D","-R -xa","-R -apple","-R -iso-level 4"}" posix"
	"genisoimage -o OUT -R -z packed"
	"$XORRISO "{,"-compliance new_rr -hardlinks on","-acl on -xattr on -md5 on"}" -map posix /"
	"$XORRISO -compliance deep_paths_off:long_paths -rr_reloc_dir moved -map posix /"
	"$XORRISO -rockridge off "{,"-joliet on","-compliance iso_9660_1999"}" -map plain /"
	"$XORRISO -zisofs block_size="{32k,128k}" -map posix / -set_filter_r --zisofs /"
)

prepare() {
	local index
	export LC_ALL=C.UTF-8 TZ=XXX-5:30
	make_folder plain
	make_posix_folder posix
	echo latin >plain/café
	mkzftree plain packed
	for index in "${!MASTERS[@]}"; do
		${MASTERS[index]/OUT/$index.img}
	done
	genisoimage -R -J -z -hidden empty -o both.img packed

	# A second session, which refers to the first one's files, starts at sector 1000.
	mkdir later
	echo later >later/later
	genisoimage -R -o sessions.img plain
	xorriso -as mkisofs -R -C 0,1000 -M sessions.img -o second.img later
	dd if=second.img of=sessions.img bs=2048 seek=1000 conv=notrunc
	unpack_images 'iso*'
}

outside_image() {
	local options
	need_images
	[[ $1 != *'iso*.img' ]] || fail "UDF_RS_IMAGES has no ISO 9660 volume"
	for options in "" norock; do
		same_as_c_driver "$1" "$options"
	done
	if [[ $1 =~ iso-multi-0-([0-9]+)-([0-9]+) ]]; then
		# isofs refuses these sessions: their volume size does not count the earlier ones.
		for options in "${BASH_REMATCH[@]:1}"; do
			dump_image "$1" "sbsector=$options"
		done
	fi
}

# option IMAGE BASE OPTIONS SHOWN changes|keeps
# OPTIONS change the tree that BASE gives, or keep it. What /proc/mounts shows gives it again.
option() {
	local image=$DATA/$1.img base=../$1-$2 shown
	[[ -s $base ]] || FS=$PEER dump_image "$image" "$2" >"$base"
	FS=$PEER dump_image "$image" "$2,$3" >theirs
	mount_image "$image" "ro,$2,$3"
	fsprobe dump /mnt "${DUMP_FIELDS[@]}" >ours
	shown=$(shown_options)
	umount /mnt
	same_files theirs ours
	[[ $shown == *",$4,"* ]] || fail "'$shown' lacks '$4'"
	dump_image "$image" "${shown:1:-1}" >again
	same_files ours again
	if [[ $5 == keeps ]]; then
		same_files "$base" ours
	elif [[ $(<"$base") == "$(<ours)" ]]; then
		fail "the options change nothing"
	fi
}

# finds OPTIONS NAME yes|no
finds() {
	local FS found
	for FS in iso9660 udf_rs; do
		mount_image "$DATA/both.img" "ro,$1"
		found=no
		[[ ! -e /mnt/$2 ]] || found=yes
		expect_eq "$found" "$3" "$FS finds $2"
		umount /mnt
	done
}

refused_alike() {
	local FS
	for FS in iso9660 udf_rs; do
		expect_error "$INVALID_MOUNT" mount_image "$DATA/$1.img" "ro,$2"
	done
}

same_statfs() {
	local format='%t %s %S %b %f %a %d %l' theirs
	FS=$PEER mount_image "$DATA/both.img" ro
	theirs=$(stat -f -c "$format" /mnt)
	umount /mnt
	mount_image "$DATA/both.img" ro
	expect_eq "$(stat -f -c "$format" /mnt)" "$theirs"
}

guest() {
	local index image base options shown effect
	use_busybox
	for index in "${!MASTERS[@]}"; do
		check "${MASTERS[index]}" same_as_c_driver "$DATA/$index.img"
	done
	for image in "$DATA"/iso*.img; do
		check "outside image ${image##*/}" outside_image "$image"
	done

	while read -r image base options shown effect; do
		check "option $options" option "$image" "$base" "$options" "$shown" "$effect"
	done <<-END
		both ro norock norock changes
		both norock nojoliet nojoliet changes
		both norock utf8,conv=binary,session=0,block=2048 session=0 keeps
		both norock,nojoliet map=off map=o changes
		both norock,nojoliet map=normal map=n keeps
		both ro hide hide changes
		both ro nocompress nocompress changes
		both ro uid=7,gid=8 uid=7,gid=8 changes
		both norock mode=0640,dmode=0750 mode=0640,dmode=0750 changes
		both ro mode=0600 mode=0600 keeps
		both ro overriderockperm,mode=0600,dmode=0700 overriderockperm changes
		sessions ro sbsector=1000 sbsector=1000 changes
	END
	check "option check is strict by default" finds norock,nojoliet LARGE.TXT no
	check "option check=relaxed" finds norock,nojoliet,check=relaxed LARGE.TXT yes
	check "option check is relaxed with Joliet" finds norock LARGE.TXT yes
	check "option check=strict" finds norock,check=s LARGE.TXT no
	check "option iocharset" finds norock,iocharset=iso8859-1 $'caf\xe9' yes
	for options in map=x check=x block=100 session=99 norock,iocharset=absent; do
		check "option $options is refused" refused_alike both "$options"
	done
	check "statfs" same_statfs
}

run_phase "$@"

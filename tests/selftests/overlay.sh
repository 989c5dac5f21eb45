#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The types in a listing, whiteouts, and overlayfs above udf_rs.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"
. "$(dirname "$0")/common/volumes.sh"

prepare() {
	prepare_layouts 8 plain metadata vat protected
	mkdir -p base/{folder/inner,large,old} crowd/large
	echo base | tee base/{changed,removed,moved,folder/inner/file,old/file} >base/large/removed
	genisoimage -quiet -R -o base.img base
	# Too many names for a listing to read their entries.
	seq -f "crowd/large/%0200.0f" 600 | xargs touch
	mkfs.udf_rs -q -b 2048 --from crowd crowd.img 4000
}

sectors_read() {
	awk '{ print $3 }' "/sys/block/${LOOP#/dev/}/stat"
}

gives_types() {
	local expected="block BlockDevice char CharacterDevice file RegularFile folder Directory"

	expected+=" link Symlink pipe Fifo"
	attach_layout "$1"
	mount_layout "$1" "$LOOP"
	mknod /mnt/block b 1 2
	mknod /mnt/char c 3 4
	echo text >/mnt/file
	mkdir /mnt/folder
	ln -s file /mnt/link
	mkfifo /mnt/pipe
	expect_eq "$(fsprobe types /mnt | xargs)" "$expected" "before a commit"
	umount /mnt
	mount -t udf_rs "$LOOP" /mnt
	expect_eq "$(fsprobe types /mnt | xargs)" "$expected"
}

# A new directory knows that it holds only regular files, until another kind enters by any way.
new_directories_give_types() {
	local way

	attach_layout plain
	mount_layout plain "$LOOP"
	cd /mnt
	for way in made linked moved replaced exchanged; do
		mkdir "$way"
		touch "$way/file"
		mkfifo "pipe-$way"
		expect_eq "$(fsprobe types "$way")" "file RegularFile"
	done
	mkfifo made/pipe
	ln pipe-linked linked/pipe
	mv pipe-moved moved/pipe
	touch {replaced,exchanged}/pipe
	mv pipe-replaced replaced/pipe
	syscalls rename exchange pipe-exchanged exchanged/pipe
	for way in made linked moved replaced exchanged; do
		expect_eq "$(fsprobe types "$way" | xargs)" "file RegularFile pipe Fifo" "$way"
	done
	mkdir left
	touch left/file
	syscalls rename whiteout left/file file
	expect_eq "$(fsprobe types left)" "file CharacterDevice"
}

large_listing_is_cheap() {
	local before

	attach "$DATA/crowd.img" 512 --read-only
	mount -t udf_rs -o ro "$LOOP" /mnt
	before=$(sectors_read)
	expect_eq "$(fsprobe types /mnt/large | wc -l)" 600
	# The names take 282 sectors, and the entries 2,400.
	(($(sectors_read) - before < 800)) || fail "it read $(($(sectors_read) - before)) sectors"
}

lists_past_a_bad_entry() {
	local sector end

	fresh 1.02 8M
	touch first unreadable last
	sector=$(entry_sector unreadable)
	cd / && umount /mnt
	end=$(<"/sys/block/${LOOP#/dev/}/size")
	dmsetup --noudevsync create faulty <<-END
		0 $sector linear $LOOP 0
		$sector 1 error
		$((sector + 1)) $((end - sector - 1)) linear $LOOP $((sector + 1))
	END
	mount -t udf_rs -o ro /dev/dm-0 /mnt
	expect_match "$(fsprobe types /mnt | xargs)" '^first RegularFile unreadable Unknown last \w+$'
	expect_error 'Input/output error' stat /mnt/unreadable
}

leaves_whiteouts() {
	attach_layout "$1"
	mount_layout "$1" "$LOOP"
	cd /mnt
	mkdir -p here/folder there
	echo text | tee here/{one,two,folder/file} >there/victim
	sync -f .
	syscalls rename whiteout here/one here/new here/two there/victim here/folder there/folder
	cd / && umount /mnt
	is_clean "$IMAGE"
	mount -t udf_rs "$LOOP" /mnt
	expect_eq "$(stat -c '%F %t:%T %h' /mnt/here/{one,two,folder} | uniq)" "character special file 0:0 1"
	expect_eq "$(cat /mnt/here/new /mnt/there/{victim,folder/file} | uniq) $(stat -c %h /mnt/here)" "text 2"
}

shows_changes() {
	expect_eq "$(names_in merged)" "changed folder large new renamed"
	expect_eq "$(cat merged/{changed,new/file,renamed} | xargs)" "base more base base"
	expect_silent ls -A merged/folder
	expect_eq "$(find merged/large -mindepth 1 | wc -l)" 600
}

# The layer that was written then serves as a lower one, as on live media.
is_each_layer() {
	cp "$DATA/crowd.img" "$IMAGE"
	mkdir base merged
	mount -t udf_rs -o loop,ro "$DATA/base.img" base
	mount_image "$IMAGE"
	mkdir /mnt/{upper,work}
	mv /mnt/large /mnt/upper
	take_log >/dev/null
	mount -t overlay -o lowerdir=base,upperdir=/mnt/upper,workdir=/mnt/work,redirect_dir=on none merged
	expect_error '^$' grep -E 'overlayfs: .*(support|fall)' <(take_log)
	echo more >>merged/changed
	rm -r merged/{removed,large/removed,folder}
	mkdir merged/folder
	mv merged/moved merged/renamed
	mv merged/old merged/new
	shows_changes
	umount merged /mnt
	fsck.udf_rs -n "$IMAGE"

	mount_image "$IMAGE" ro
	mount -t overlay -o lowerdir=/mnt/upper:base,redirect_dir=on none merged
	shows_changes
}

guest() {
	local each

	for each in plain vat; do
		check "$each: a listing gives each type" gives_types "$each"
	done
	check "so does that of a new directory" new_directories_give_types
	check "listing a large directory reads no entries" large_listing_is_cheap
	check "an unreadable entry fails no listing" lists_past_a_bad_entry
	for each in metadata vat protected; do
		check "$each: RENAME_WHITEOUT" leaves_whiteouts "$each"
	done
	check "UDF is an upper and a lower layer, above ISO 9660" is_each_layer
}

run_phase "$@"

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What administrators and their programs expect of any Linux file system.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"
. "$(dirname "$0")/common/volumes.sh"

prepare() {
	prepare_layouts 8 plain vat protected
	# Over two pages, even of 64 KiB.
	seq 30000 >synced
	mkdir tree
	cp synced tree/file
	genisoimage -quiet -R -o iso.img tree
}

stranger() {
	setpriv --reuid 1002 --regid 1002 --clear-groups "$@"
}

flags() {
	lsattr -d "$@" | while read -r letters _; do
		echo -n "${letters//-/},"
	done
}

allocated_kib() {
	echo $(($(stat -c %b "$IMAGE") / 2))
}

separate_masks() {
	fresh 2.01 4M fmask=0133,dmask=027,user_xattr,acl
	(umask 0 && mkdir folder && install -m 777 /dev/null file)
	expect_eq "$(stat --printf '%a ' folder file)" "750 644 "
	expect_match "$(shown_options)" ,fmask=0133,dmask=027,
	setfattr -n user.note -v text file
	mount -o remount,umask=077,dmask=0 /mnt
	expect_eq "$(stat --printf '%a ' folder file)" "777 700 "
}

switches_acls_off() {
	fresh 2.01 4M
	chmod 755 .
	install -m 600 "$DATA/synced" file
	setfacl -m u:1002:r file
	setfacl -d -m u:1002:rwx .
	mount -o remount,noacl /mnt
	expect_error 'Permission denied' stranger cat file
	expect_error 'not supported' setfacl -m u:1003:r file
	expect_silent getfattr -m - file
	touch new
	finish
	mount -t udf_rs -o noacl "$LOOP" /mnt
	expect_match "$(shown_options)" ,noacl,
	expect_error 'Permission denied' stranger cat /mnt/file
	mount -o remount,acl /mnt
	stranger cmp /mnt/file "$DATA/synced"
	expect_silent getfacl --skip-base /mnt/new
	umount /mnt
	attach_layout protected
	expect_error "$INVALID_MOUNT" mount -t udf_rs -o noacl "$LOOP" /mnt
	expect_match "$(take_log)" 'noacl would lift the access control'
}

does_not_recover() {
	fresh 2.01 4M norecovery
	add_synced
	# A deleted file that is in use keeps the volume open.
	exec 3>orphan && rm orphan && sync -f .
	cp "$IMAGE" /tmp/cut.img
	exec 3>&-
	finish
	cp /tmp/cut.img "$IMAGE"
	mount_image "$IMAGE" norecovery
	expect_match "$(shown_options)" '^,ro,.*norecovery,'
	cmp /mnt/synced "$DATA/synced"
	expect_error . mount -o remount,rw /mnt
	expect_match "$(take_log)" 'norecovery forbids'
	umount /mnt
	cmp /tmp/cut.img "$IMAGE"
}

# discards OPTION LEAST MOST: deleting 2 MiB gives back that many KiB of the image.
discards() {
	local before freed

	fresh 2.01 8M "$1"
	dd if=/dev/urandom of=file bs=1M count=2 status=none
	add_synced
	sync -f .
	before=$(allocated_kib)
	rm file
	sync -f .
	freed=$((before - $(allocated_kib)))
	((freed >= $2 && freed <= $3)) || fail "$freed KiB were discarded"
	cycle
	cmp synced "$DATA/synced"
	finish
}

keeps_flags() {
	attach_layout "$1"
	mount_layout "$1" "$LOOP"
	cd /mnt
	mkdir folder
	echo text | tee fixed log >full
	# The flags stay in an entry of 512 bytes, and these give way.
	setfattr -n trusted.a -v "$(printf %0150d 1)" full
	chattr +i fixed
	chattr +a log
	chattr +dA full
	chattr +dADS folder
	mkdir folder/inner
	touch folder/file
	cd / && umount /mnt
	is_clean "$IMAGE"
	mount -t udf_rs "$LOOP" /mnt
	cd /mnt
	expect_eq "$(flags fixed log full folder/{inner,file})" i,a,dA,SDdA,SdA,
	expect_eq "$(getfattr -m - fixed full | xargs) $(getfattr --only-values -n trusted.a full)" \
		"# file: full trusted.a $(printf %0150d 1)"
	expect_error 'not permitted' tee -a fixed
	expect_error 'not permitted' rm fixed
	expect_error 'not permitted' truncate -s 0 log
	echo more >>log
	chattr -i fixed
	rm fixed
}

refuses_flags() {
	fresh 2.01 4M
	chmod 755 .
	install -o 1002 "$DATA/synced" file
	expect_error 'not permitted' stranger chattr +i file
	stranger chattr +d file
	expect_error 'not supported' chattr +c file
	interfaces freeze_open_file file
	expect_error 'not permitted' chattr -d file
	cycle
	expect_eq "$(flags file) $(head -c 1 file)" "id, X"
}

tells_identity() {
	fresh 2.01 4M
	expect_eq "$(interfaces identity /mnt)" "$(blkid -p -s UUID -o value "$IMAGE") udf_rs/${LOOP#/dev/}"
	finish
	attach "$DATA/iso.img"
	mount -t udf_rs -o ro "$LOOP" /mnt
	expect_eq "$(interfaces identity /mnt) $(flags /mnt/file)" "- udf_rs/${LOOP#/dev/} ,"
}

reports_damage() {
	local sector

	fresh 1.02 4M
	touch sound damaged
	sector=$(entry_sector damaged)
	finish
	echo rubbish | dd of="$LOOP" bs=1 seek=$((sector * 512 + 40)) conv=fsync status=none
	mount -t udf_rs -o ro "$LOOP" /mnt
	expect_eq "$(interfaces watch /mnt /mnt/{sound,damaged} | xargs)" "- EUCLEAN"
}

does_not_wait() {
	fresh 2.01 4M
	add_synced
	interfaces direct_nowait direct
	cycle_cold
	interfaces read_nowait /mnt/synced
}

cycle_cold() {
	cd / && umount /mnt
	mount -t udf_rs "$LOOP" /mnt
}

indirect_does_not_wait() {
	attach_layout vat
	mount_layout vat "$LOOP"
	add_synced
	cycle_cold
	interfaces read_would_wait /mnt/synced
	interfaces read_nowait /mnt/synced
}

# The jobs append, overwrite and fill holes, through the page cache and past it.
serves_io_uring() {
	fresh 2.01 16M
	fio --ioengine=io_uring --iodepth=8 --size=1m --bs=16k --verify=crc32c --verify_fatal=1 \
		--verify_state_save=0 --thread --stonewall --rw=randwrite \
		--name=cached --fallocate=none --name=holes --direct=1 --fallocate=none \
		--name=again --direct=1 --filename=holes.0.0 --name=reserved --direct=1 >/tmp/fio
	expect_eq "$(grep -c 'err= 0' /tmp/fio)" 4
	finish
}

# Another task does the writeback.
charges_writeback() {
	local top=/sys/fs/cgroup written

	[[ -e $top/cgroup.procs ]] || mount -t cgroup2 none "$top"
	echo +memory +io >"$top/cgroup.subtree_control"
	mkdir "$top/writer"
	fresh 2.01 16M
	(echo 0 >"$top/writer/cgroup.procs" && exec dd if=/dev/zero of=file bs=1M count=4 status=none)
	sync -f .
	written=$(grep -oP "^$(<"/sys/block/${LOOP#/dev/}/dev") .*wbytes=\K\d+" "$top/writer/io.stat")
	rmdir "$top/writer"
	((written >= 4 << 20)) || fail "the group was charged $written bytes"
}

guest() {
	local each

	check "fmask= and dmask=" separate_masks
	check "noacl and acl" switches_acls_off
	check "norecovery" does_not_recover
	# tmpfs keeps the page at each end.
	check "discard" discards discard $(($(getconf PAGESIZE) == 4096 ? 2000 : 1920)) 2100
	check "nodiscard" discards discard,nodiscard -100 0
	for each in plain protected; do
		check "$each: chattr's flags are kept and hold" keeps_flags "$each"
	done
	check "chattr's refusals, and a file that is open" refuses_flags
	check "the UUID and the path in sysfs" tells_identity
	check "FAN_FS_ERROR" reports_damage
	check "RWF_NOWAIT" does_not_wait
	check "RWF_NOWAIT for indirect content" indirect_does_not_wait
	check "fio verifies its data through io_uring" serves_io_uring
	check "writeback is charged to its cgroup" charges_writeback
}

run_phase "$@"

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Entries, names and damaged files, and what ECMA-167 allows beyond UDF.
# The samples are in tests/host/src/udf/ and tests/host/src/ecma167/.
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/compare.sh"
. "$(dirname "$0")/common/volumes.sh"

prepare() {
	sample-volume --here udf-{plain,1.02,names,huge,attribute-file,damaged} \
		ecma-{strategies,files,file-sets,set-{1,1-whole,2,3}}
}

sample() {
	mount_image "$DATA/$1.img" "ro${2:+,$2}"
}

allocation() {
	sample udf-plain
	counts_from /mnt/large 1 150001
	counts_from /mnt/tailed 3 100
	counts_from /mnt/real-time 4 5000
	expect_eq "$(</mnt/embedded)" embedded
	# An unrecorded extent, whose blocks hold other bytes, and a hole.
	cmp -n 8192 -i 4096:0 /mnt/fragments /dev/zero
	# With no block, an archiver would take the file for a hole. The C driver shows 0.
	expect_eq "$(stat -c %b /mnt/embedded)" 1
}

kinds() {
	sample udf-plain
	expect_eq "$(stat --printf '%F %Hr:%Lr,' /mnt/{block,character,fifo,socket})" \
		"block special file 8:300,character special file 1:3,fifo 0:0,socket 0:0,"
	expect_eq "$(readlink /mnt/absolute)" /etc/größe
	expect_eq "$(</mnt/relative)" embedded
	[[ /mnt/first-name -ef "/mnt/many/second name" ]]
}

owners_and_times() {
	sample udf-plain
	expect_eq "$(stat --printf '%a %u %g,' /mnt/owned /mnt/ownerless)" \
		"7641 1234 70000,777 65534 65534,"
	expect_eq "$(stat -c '%.9X %Y %Z' /mnt/zones)" "999980200.123456000 1000018000 1000000000"
	expect_eq "$(stat -c '%X %Y %Z' /mnt/years)" "-293840000 4124137600 13591244800"
}

birth_times() {
	local name
	for name in udf-plain udf-1.02; do
		sample "$name"
		# A file without one was born when it was modified (UDF 3.3.4.3.1).
		expect_eq "$(stat --printf '%W,' /mnt/born /mnt/zones)" 936841600,1000018000,
		umount /mnt
	done
	sample udf-attribute-file
	expect_eq "$(stat -c '%W %Hr:%Lr' /mnt/device)" "936841600 1:3"
}

# The C driver takes the CRC of an 8-bit name over its bytes. UDF 6.7.2 takes it over 16-bit units.
translated_names() {
	local path count=0
	sample udf-names
	shopt -s dotglob
	for path in /mnt/translated/*; do
		expect_eq "${path##*/}" "$(<"$path")"
		count=$((count + 1))
	done
	expect_eq "$count" 17
}

clashing_names() {
	dump_image "$DATA/udf-names.img" >first
	sample udf-names
	expect_eq "$(sort /mnt/clashing/*)" $'0\n1\n2'
	fsprobe dump /mnt >second
	same_files first second
}

huge_files() {
	local longest=$(((1 << 30) - 2048))
	sample udf-huge
	expect_eq "$(stat --printf %s, /mnt/{recorded,sparse})" $((5 * longest + 3)),$(((5 << 40) + 3)),
	expect_eq "$(bytes_at /mnt/recorded $((longest - 5)) 10)" tail0head1
	expect_eq "$(bytes_at /mnt/recorded $((4 * longest - 5)) 10)" tail3head4
	expect_eq "$(bytes_at /mnt/recorded $((5 * longest - 5)) 100)" tail4end
	expect_eq "$(bytes_at /mnt/sparse $((5 << 40)) 100)" end
}

damaged_files() {
	local path cause
	sample udf-damaged
	cp /mnt/causes .
	expect_eq "$(cat /mnt/torn/{before,after})" soundsound
	while read -r path cause; do
		# Each mount has a limit on its messages.
		umount /mnt
		sample udf-damaged
		fails_with 'Structure needs cleaning|not supported' "$cause" cat "/mnt/$path"
	done <causes
}

directory_loop() {
	sample udf-damaged
	expect_error 'Too many levels' ls /mnt/outer/inner/back
}

strategies() {
	sample ecma-strategies
	expect_eq "$(cat /mnt/{array,chain,master,tree,worm})" "$(printf 'version %s' 0 3 4 5 1)"
	fails_with 'Structure needs cleaning' loop cat /mnt/loop
	fails_with 'not supported' "private ICB strategy" cat /mnt/private
}

versions_and_records() {
	sample ecma-files
	expect_eq "$(names_in /mnt/versions)" 'a a;1 a;2 b'
	expect_eq "$(cat /mnt/versions/a{,\;1,\;2})" tenonetwo
	expect_eq "$(</mnt/records)" $'\3one\3two'
}

extended_descriptors() {
	sample ecma-files
	counts_from /mnt/extended 1 5000
	expect_eq "$(bytes_at /mnt/continued $((300 * 2048)) 100)" end
	fails_with 'not supported' "a transformed extent" cat /mnt/packed
	fails_with 'not supported' "transformed content" cat /mnt/transformed
}

file_sets() {
	local choice
	for choice in :second filesetnum=0:first filesetnum=1:second; do
		sample ecma-file-sets "${choice%:*}"
		expect_eq "$(names_in /mnt)" "${choice#*:}"
		umount /mnt
	done
	refuses "$DATA/ecma-file-sets.img" filesetnum=2 "no file set of that number"
}

# member N: attaches it, and prints the option that names it.
member() {
	attach "$DATA/ecma-set-$1.img" 512 --read-only
	echo "device=$LOOP"
}

volume_set() {
	local options
	options=$(member "$2"),$(member "$3")
	sample "ecma-set-$1" "$options"
	counts_from /mnt/span 1 12288
	expect_eq "$(cat /mnt/{far,near})" "volume 1volume 3"
	expect_match "$(shown_options)" ",${options%,*},"
	expect_error 'write-protected|Permission denied' mount -o remount,rw /mnt
}

wrong_members() {
	local first
	first=$(member 1)
	refuses "$DATA/ecma-set-3.img" "$first" "volume 2 of the set is missing"
	refuses "$DATA/ecma-set-3.img" "$first,$(member 1-whole)" "given twice"
	refuses "$DATA/ecma-set-2.img" "$first" "mount the last volume"
	refuses "$DATA/ecma-set-3.img" device=/dev/absent "device"
}

guest() {
	use_busybox
	check "every form of allocation" allocation
	check "links, devices, FIFOs and sockets" kinds
	check "owners, permissions and time zones" owners_and_times
	check "birth times" birth_times
	check "translated names" translated_names
	check "clashing names are unique and stable" clashing_names
	check "files far over 4 GiB" huge_files
	check "a damaged file fails alone" damaged_files
	check "a loop of directories" directory_loop
	check "ICB strategies" strategies
	check "file versions and records" versions_and_records
	check "extended descriptors and long continuations" extended_descriptors
	check "file sets" file_sets
	check "a volume set from its last member" volume_set 3 1 2
	check "a volume set from its first member" volume_set 1-whole 3 2
	check "a volume set with wrong members" wrong_members
}

run_phase "$@"

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# SELinux enforces a small policy that has the project's rule for udf_rs.
# needs: kernel=debian append=security=selinux
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"

SELINUX=/sys/fs/selinux

prepare() {
	prepare_layouts 8 plain vat protected
	mkdir tree
	echo text >tree/file
	genisoimage -quiet -R -o iso.img tree
	secilc --output policy --filecontext /dev/null "$TESTS/selftests/common/policy.cil" \
		"$CHECKOUT/tools/packaging/udf_rs.cil"
}

types() {
	stat -c %C "$@" | cut -d : -f 3 | xargs
}

loads() {
	mount -t selinuxfs none "$SELINUX"
	dd if="$DATA/policy" of="$SELINUX/load" bs=1M status=none
	echo -n 1 >"$SELINUX/enforce"
	expect_eq "$(<"$SELINUX/enforce")" 1
}

is_labelled() {
	expect_eq "$(types /mnt/{folder,folder/file,folder/link,folder/secret})" "shared_t made_t shared_t secret_t"
	expect_eq "$(</mnt/folder/file)" text
	expect_error 'Permission denied' cat /mnt/folder/secret
}

labels_new_files() {
	attach_layout "$1"
	mount_layout "$1" "$LOOP"
	chcon system_u:object_r:shared_t:s0 /mnt
	mkdir /mnt/folder
	echo text | tee /mnt/folder/secret >/mnt/folder/file
	ln -s file /mnt/folder/link
	is_labelled
	umount /mnt
	is_clean "$IMAGE"
	mount -t udf_rs "$LOOP" /mnt
	is_labelled
}

# util-linux drops these options on a system without /etc/selinux.
takes_contexts() {
	attach_layout plain
	busybox mount -t udf_rs -o context=system_u:object_r:secret_t:s0 "$LOOP" /mnt
	echo text >/mnt/file
	expect_eq "$(types /mnt/file)" secret_t
	expect_error 'Permission denied' cat /mnt/file
	umount /mnt
	busybox mount -t udf_rs -o defcontext=system_u:object_r:shared_t:s0 "$LOOP" /mnt
	expect_eq "$(types /mnt/file) $(</mnt/file)" "shared_t text"
}

labels_iso9660() {
	mount_image "$DATA/iso.img" ro
	expect_eq "$(types /mnt/file) $(</mnt/file)" "iso9660_t text"
}

guest() {
	local each

	check "the policy loads" loads
	for each in plain vat protected; do
		check "$each: new files get labels, which last and are enforced" labels_new_files "$each"
	done
	check "context= and defcontext=" takes_contexts
	check "ISO 9660 gets the label of discs" labels_iso9660
}

run_phase "$@"

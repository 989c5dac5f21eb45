#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The kernel's NFS server exports UDF and ISO 9660 to its own client, over the loopback.
# needs: kernel=debian memory=1024
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/faults.sh"

EXPORT=/tmp/export

prepare() {
	cp "${XDG_CACHE_HOME:-$HOME/.cache}"/udf_rs/nfs-kernel-server/usr/sbin/{exportfs,rpc.mountd,rpc.nfsd} .
	prepare_layouts 16 metadata
	mkdir -p tree/a/b
	cp synced tree/a/b/file
	(cd tree/a && touch name-{1..20})
	genisoimage -quiet -R -o iso.img tree
}

start_server() {
	local options=no_root_squash,no_subtree_check

	mount -t udf_rs "$LOOP" "$EXPORT/udf"
	mount -t udf_rs -o loop,ro "$DATA/iso.img" "$EXPORT/iso"
	"$DATA/exportfs" -o rw,fsid=0,"$options" 127.0.0.1:"$EXPORT"
	"$DATA/exportfs" -o rw,"$options" 127.0.0.1:"$EXPORT/udf"
	"$DATA/exportfs" -o ro,fsid=1,"$options" 127.0.0.1:"$EXPORT/iso"
	"$DATA/rpc.mountd" --foreground --no-nfs-version 2 --no-nfs-version 3 &
	MOUNTD=$!
	"$DATA/rpc.nfsd" --host 127.0.0.1 --port 2049 -N 3 --grace-time 10 --lease-time 10 2
}

# Unmounting leaves nothing of the files in the server's memory.
stop_server() {
	"$DATA/rpc.nfsd" 0
	"$DATA/exportfs" -ua
	kill "$MOUNTD"
	"$DATA/exportfs" -f
	eventually umount "$EXPORT/udf"
	eventually umount "$EXPORT/iso"
}

survives_a_restart() {
	busybox ip link set lo up
	mkdir -p "$EXPORT"/{udf,iso} /var/lib/nfs
	touch /etc/exports /var/lib/nfs/{etab,rmtab}
	mount -t nfsd none /proc/fs/nfsd
	attach_layout metadata
	start_server
	busybox mount -t nfs4 -o vers=4.2,addr=127.0.0.1,clientaddr=127.0.0.1,noac 127.0.0.1:/ /mnt
	diff -r "$DATA/tree" /mnt/iso
	cp -r /mnt/iso/a /mnt/udf
	ln -s b/file /mnt/udf/a/link
	mkdir /mnt/udf/doomed
	exec 3</mnt/udf/a/b/file 4</mnt/iso/a/b/file 5</mnt/udf/a/b 6</mnt/iso/a/b 7</mnt/udf/doomed
	rmdir "$EXPORT/udf/doomed"
	mkdir "$EXPORT/udf/successor"

	stop_server 3<&- 4<&- 5<&- 6<&- 7<&-
	fsck.udf_rs -n "$IMAGE"
	start_server 3<&- 4<&- 5<&- 6<&- 7<&-
	# The client hands its delegations back for this, so it needs the server.
	echo 3 >/proc/sys/vm/drop_caches
	cmp "$DATA/synced" <&3
	cmp "$DATA/synced" <&4
	expect_eq "$(ls /proc/self/fd/5/) $(ls /proc/self/fd/6/)" "file file"
	expect_error 'Stale file handle' touch /proc/self/fd/7/new
	echo after >/proc/self/fd/5/new
	mv /mnt/udf/a/b /mnt/udf/moved
	expect_eq "$(<"$EXPORT/udf/moved/new") $(readlink /mnt/udf/a/link)" "after b/file"
	expect_eq "$(find /mnt/udf/a /mnt/iso/a -name 'name-*' | wc -l)" 40
	exec 3<&- 4<&- 5<&- 6<&- 7<&-
	umount -i /mnt/udf /mnt/iso /mnt
	stop_server
	fsck.udf_rs -n "$IMAGE"
}

guest() {
	check "handles outlive a restart of the server" survives_a_restart
}

run_phase "$@"

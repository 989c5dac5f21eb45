#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Installs the driver into a copy of the kernel's source, builds it in, and boots from a UDF root,
# which is mounted as the type udf. RUSTC names another compiler.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/../kernel/env.sh"
# shellcheck source=tests/release/tree.sh
. "$top/tests/release/tree.sh"

make_tree perl
mkdir -p "$work/build"
(cd "$work/linux" && scripts/checkpatch.pl --terse --no-summary --file \
	fs/udf_rs/{Kconfig,Makefile} fs/udf_rs/fs/linux/*.[ch])

build=(kbuild -s -C "$work/linux" O="$work/build" RUSTC="${RUSTC:-rustc}")
say "building a kernel with udf_rs built in, in $work"
"${build[@]}" tinyconfig >/dev/null
(cd "$work/build" && ../linux/scripts/kconfig/merge_config.sh -m .config \
	"$top/tests/kernel/in-tree.config" >/dev/null)
"${build[@]}" olddefconfig vmlinux

rm -rf "$work/root" "$work/root.img"
mkdir -p "$work"/root/{dev,proc}
cp /bin/busybox "$work/root"
cat >"$work/root/init" <<'END'
#!/busybox sh
/busybox mount -t proc proc /proc
/busybox cp /proc/mounts /mounts
/busybox mount -o remount,ro /
/busybox reboot -f
END
chmod +x "$work/root/init"
truncate --size 32M "$work/root.img"
programs=${CARGO_TARGET_DIR:-$top/target}/debug
(cd "$top" && cargo build --workspace)
"$programs/mkfs-udf_rs" --udfrev 2.50 --from "$work/root" "$work/root.img" >/dev/null

(cd "$work" && timeout 300 qemu-system-x86_64 -nodefaults -no-reboot -display none -accel tcg \
	-m 256M -serial file:log -drive if=virtio,format=raw,file=root.img -kernel build/vmlinux \
	-append 'console=ttyS0 panic=-1 root=/dev/vda rw rootfstype=udf udf_rs.drop_in=1 init=/init')
"$programs/fsck-udf_rs" -nf "$work/root.img"
7zz x -so "$work/root.img" mounts | grep '^/dev/root / udf rw,' ||
	die "the kernel did not run from its UDF root; see $work/log"

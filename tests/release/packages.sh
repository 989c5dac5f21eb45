#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Installs the last commit on a new Debian system in each way that the manual gives, and boots that
# system: first with the packages, then with what a clone builds. installed.sh runs inside.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/../kernel/env.sh"
# shellcheck source=tests/kernel/apt.sh
. "$top/tests/kernel/apt.sh"
# shellcheck source=tests/kernel/debian.sh
. "$top/tests/kernel/debian.sh"
# shellcheck source=tests/selftests/common/how-tos.sh
. "$top/tests/selftests/common/how-tos.sh"

kernel=$(KERNEL=debian "$top/tests/kernel/setup.sh" also build-essential debhelper dh-dkms)
work=$cache/packages
root=$work/root
mkdir -p "$work"
lock "$work/lock"
cd "$work"
export CARGO_TARGET_DIR=$work/target

# refused TEXT COMMAND...
refused() {
	local output

	! output=$("${@:2}" 2>&1) || die "should fail: ${*:2}"
	[[ $output == *"$1"* ]] || die "${*:2} should say '$1':"$'\n'"$output"
}

check_refusals() {
	mkdir -p wrong/include/config
	refused "Install the kernel's headers" make -C clone KDIR="$work"
	grep -v CONFIG_RUST= "$root$headers/include/config/auto.conf" >wrong/include/config/auto.conf
	refused "without CONFIG_RUST" make -C clone KDIR="$work/wrong"
	grep -v CONFIG_FS_IOMAP= "$root$headers/include/config/auto.conf" >wrong/include/config/auto.conf
	refused "lacks CONFIG_FS_IOMAP." make -C clone KDIR="$work/wrong"
	sed 's/^\(CONFIG_RUSTC_VERSION_TEXT=\).*/\1rustc 1.0.0/' "$root$headers/include/config/auto.conf" \
		>wrong/include/config/auto.conf
	refused "built with rustc 1.0.0" make -C clone KDIR="$work/wrong"
}

# The cargo of Debian 12 cannot clone, so the new system's does this. It is given the crates, since
# it lacks this machine's settings for fetching them.
check_cargo_install() {
	local as_user=(in_root "$root" "$(id -u):$(id -g)" env -C "$work")

	rm -rf cargo
	(cd clone && cargo vendor --quiet --locked ../cargo/vendor)
	in_root "$root" 0:0 apt-get install --yes --no-install-recommends cargo
	"${as_user[@]}" CARGO_HOME="$work/cargo" cargo install --locked --target-dir cargo-target \
		--config 'source.crates-io.replace-with="vendor"' --config 'source.vendor.directory="cargo/vendor"' \
		--git "file://$work/clone" udf-rs-tools
	truncate --size 16M cargo/volume.img
	"${as_user[@]}" cargo/bin/mkfs-udf_rs --quiet --from clone/Documentation cargo/volume.img
	"${as_user[@]}" cargo/bin/fsck-udf_rs -nf cargo/volume.img
	"${as_user[@]}" cargo/bin/udfctl extract cargo/volume.img cargo/extracted
	diff -r clone/Documentation cargo/extracted
}

# A desktop's worth of services, and no compiler: the packages have to ask for those.
make_system() {
	open_backports
	[[ $release == "$(<"$kernel/release")" ]] ||
		die "Debian has moved on to $release: delete $cache/debian-$series.release and run this again"
	headers=/usr/src/linux-headers-$release
	make_root "$root" linux-{image,headers}-"$release" "linux-base/$suite" initramfs-tools \
		systemd-sysv dbus e2fsprogs polkitd udisks2
	in_root "$root" 0:0 useradd --uid 1000 user
	as_root tee "$root/etc/polkit-1/rules.d/10-user.rules" >/dev/null <<-'END'
		// What a user who sits at the machine may do anyway.
		polkit.addRule(function(action, subject) {
			if (subject.user == "user" && action.id.indexOf("org.freedesktop.udisks2.filesystem-mount") == 0)
				return polkit.Result.YES;
		});
	END
	as_root mkdir "$root/srv/how-tos"
	as_root cp -r clone/tests how-tos "$root/srv"
}

make_volumes() {
	rm -rf content ./*.img
	mkdir content
	echo hello >content/file
	tools/usr/sbin/mkfs.udf_rs --quiet --media-type dvd --from content disc.img
	truncate --size 16M {fstab,stick,blank}.img
	tools/usr/sbin/mkfs.udf_rs --quiet --label Fixed --from content fstab.img
	tools/usr/sbin/mkfs.udf_rs --quiet --label Stick --from content stick.img
}

# boot PHASE FSTAB_LINE: runs that phase of installed.sh as the system starts.
boot() {
	local command="console=ttyS0 panic=-1 oops=panic root=LABEL=root rw no_timer_check tsc=reliable"

	command+=" systemd.run=\"/srv/tests/release/installed.sh $1\" systemd.default_timeout_start_sec=900"
	command+=" systemd.default_device_timeout_sec=900"
	command+=" systemd.run_success_action=poweroff systemd.run_failure_action=poweroff"
	as_root tee "$root/etc/fstab" <<<"$2" >/dev/null
	make_volumes
	truncate --size 8G root.img
	as_root mkfs.ext4 -q -L root -d "$root" root.img
	say "booting Debian; its console is $work/console"
	timeout 1800 qemu-system-x86_64 -nodefaults -no-reboot -display none -accel tcg -m 2G \
		-kernel "$root/boot/vmlinuz-$release" -initrd "$root/boot/initrd.img-$release" \
		-append "$command" -serial file:console -serial file:results \
		-drive if=virtio,format=raw,cache=unsafe,file=root.img \
		-drive if=virtio,format=raw,file=fstab.img -drive if=virtio,format=raw,file=blank.img \
		-drive media=cdrom,format=raw,file=disc.img -drive if=none,id=stick,format=raw,file=stick.img \
		-device qemu-xhci -device usb-storage,drive=stick,removable=on </dev/null
	tr -d '\r' <results
	grep -q '^1\.\.[1-9]' results || die "the checks did not finish; see $work/console"
	! grep -q '^not ok' results || die "the installed system failed a check"
	for volume in fstab stick blank; do
		tools/usr/sbin/fsck.udf_rs -nf $volume.img
	done
}

# The clone is kept, so that cargo rebuilds only what has changed.
[[ -d clone ]] || git clone --quiet "file://$top" clone
git -C clone fetch --quiet "file://$top" HEAD
git -C clone reset --quiet --hard FETCH_HEAD
git -C clone clean --quiet -dfx
rm -rf how-tos tools
mkdir how-tos
(cd how-tos && extract_how_tos "$work/clone")
make -C clone deb
dpkg-deb --extract clone/target/deb/udf-rs-tools_*.deb tools
make_system
check_refusals

in_root "$root" 0:0 apt-get install --yes --no-install-recommends "$source_package" \
	"$work"/clone/target/deb/*.deb
boot packages "LABEL=Fixed /srv/fixed udf_rs defaults 0 0"

in_root "$root" 0:0 apt-get purge --yes udf-rs-dkms udf-rs-tools
! grep udf_rs "$root/usr/lib/modules/$release/modules.dep" || die "the packages left their module"
in_root "$root" "$(id -u):$(id -g)" make -C "$work/clone" KDIR="/lib/modules/$release/build"
in_root "$root" 0:0 make -C "$work/clone" KDIR="/lib/modules/$release/build" modules_install
rm -rf staged
make -C clone install DESTDIR="$work/staged"
as_root cp -r staged/usr/local "$root/usr"
# The switch's last command unloads modules, so it has to find a modprobe that does nothing here.
in_root "$root" 0:0 bash -ec 'modprobe() { :; }; . /srv/how-tos/serve-udf.sh'
boot clone "LABEL=Fixed /srv/fixed udf uid=1000,gid=1000,umask=027,iocharset=utf8 0 2"
check_cargo_install

as_root rm -rf --one-file-system "$root" root.img

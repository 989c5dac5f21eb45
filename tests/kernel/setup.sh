#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Installs and builds whatever the guest kernel needs, and prints its build
# directory. Each step publishes its result last, so an interrupted run resumes.
# KERNEL=name adds the fragment name.config to base.config, and cross-builds if the name
# starts with arm64. KERNEL=debian takes Debian's binary kernel instead.
# With the argument `fuzz` or `coverage`, it installs what that needs and no kernel.
# With `also PACKAGE...`, it installs those packages as well.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/env.sh"
# shellcheck source=tests/kernel/apt.sh
. "$top/tests/kernel/apt.sh"
# shellcheck source=tests/kernel/debian.sh
. "$top/tests/kernel/debian.sh"
# shellcheck source=tests/kernel/arm64.sh
. "$top/tests/kernel/arm64.sh"

bindgen_version=0.73.2
pjdfstest_version=0.2.2
fsx_version=0.3.2
cargo_fuzz_version=0.13.2
extra_packages=()
quick_build=(--debug --config profile.dev.debug=false)

source_dir=$cache/src/linux-source-$series
mapfile -t fragments < <(kernel_fragments)
[[ ${1:-} != also ]] || extra_packages=("${@:2}")
if is_debian_kernel; then
	extra_packages+=(libtirpc3 libwrap0 libxml2 mmdebstrap secilc)
elif [[ ! -f ${fragments[-1]} ]]; then
	die "KERNEL=$KERNEL: there is no ${fragments[-1]}"
fi
image=bzImage
for_guest=("${quick_build[@]}")
if [[ $arch == arm64 ]]; then
	image=Image
	for_guest+=(--target aarch64-unknown-linux-gnu)
	extra_packages+=(gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-system-arm)
fi

listed() {
	grep -v '^#\|^$' "$top/tests/kernel/$1.txt"
}

wanted_packages() {
	listed packages
	listed guest-packages
	if [[ $(codename) == bookworm ]]; then
		printf '%s\n' rustc-web cargo-web rust-web-src rust-web-clippy rustfmt-web
	else
		printf '%s\n' rustc cargo rust-src rust-clippy rustfmt
	fi
	((${#extra_packages[@]} == 0)) || printf '%s\n' "${extra_packages[@]}"
}

missing_packages() {
	wanted_packages | grep -vxFf <(dpkg-query -Wf '${db:Status-Status} ${Package}\n' |
		sed -n 's/^installed //p') || true
}

install_packages() (
	local missing run=(as_root env DEBIAN_FRONTEND=noninteractive)

	command -v dpkg-query >/dev/null || die "the set-up needs Debian 12 or 13"
	[[ $(missing_packages) ]] || return 0
	lock "$cache/packages.lock"
	mapfile -t missing < <(missing_packages)
	((${#missing[@]})) || return 0

	say "installing ${missing[*]}"
	"${run[@]}" dpkg --configure -a
	"${run[@]}" apt-get update || say "some package lists are out of date; trying anyway"
	"${run[@]}" apt-get install -y --no-install-recommends \
		-o DPkg::Lock::Timeout=600 -o Acquire::Retries=3 "${missing[@]}"
)

# install_program DIRECTORY/NAME CRATE VERSION [CARGO_OPTION...]: builds bin/NAME there.
install_program() (
	local root=$1 name=${1##*/}

	[[ ! -x $root/bin/$name ]] || return 0
	lock "$root.lock"
	[[ ! -x $root/bin/$name ]] || return 0

	say "building $name $3"
	MAKEFLAGS='' cargo install --locked --version "$3" --root "$root" \
		--target-dir "$root/build" "${@:4}" "$2"
	rm -rf "$root/build"
)

# Unpacked and not installed: the package would start a daemon that listens on every address.
unpack_server() (
	local root=$cache/$1

	[[ ! -d $root ]] || return 0
	lock "$root.lock"
	[[ ! -d $root ]] || return 0

	rm -rf "$root.new" && mkdir "$root.new" && cd "$root.new"
	apt-get -o APT::Sandbox::User="$(id -un)" download "$1"
	dpkg -x "$1"_*.deb .
	mv "$root.new" "$root"
)

# Downloads the source package into the current directory.
download_source() {
	open_suites "$PWD" "$suite"
	suite_apt download "linux-source-$series" ||
		die "cannot get linux-source-$series from $suite. If it is no longer served," \
			"unpack any Linux $series tree as $source_dir, or change the series in tests/kernel/env.sh."
}

unpack_source() (
	[[ ! -d $source_dir ]] || return 0
	lock "$cache/source.lock"
	[[ ! -d $source_dir ]] || return 0

	say "fetching Linux $series"
	mkdir -p "$cache/apt"
	cd "$cache/apt"
	rm -f linux-source-*.deb
	download_source

	say "unpacking Linux $series"
	rm -rf "$source_dir.part"
	mkdir -p "$source_dir.part"
	# The largest drivers are half of the tree, and only their Kconfig files are read.
	dpkg-deb --fsys-tarfile linux-source-*.deb | tar -xO "./usr/src/linux-source-$series.tar.xz" |
		xz -dT0 | tar -x --no-same-owner --strip-components=1 -C "$source_dir.part" \
		--exclude='*/drivers/gpu/drm/amd/*.[ch]' --exclude='*/drivers/net/*/*.[ch]' \
		--exclude='*/drivers/media/*.[ch]' --exclude='*/sound/soc/*.[ch]' \
		--exclude='*/boot/dts' --exclude='*/Documentation/devicetree' --exclude='*/tools/perf'
	mv "$source_dir.part" "$source_dir"
	rm linux-source-*.deb
)

# The fragments' settings; the last one given for an option wins.
wanted_options() {
	grep -hE '^(CONFIG_.*=|# CONFIG_.* is not set)' "${fragments[@]}" | tac |
		awk -F '[ =]' '!seen[$1 == "#" ? $2 : $1]++' | LC_ALL=C sort
}

# A kernel is reused for as long as its source, options and compilers stay the same.
kernel_name() {
	local version digest

	version=$(awk '/^(VERSION|PATCHLEVEL|SUBLEVEL) =/ { printf "%s%s", dot, $3; dot = "." }' \
		"$source_dir/Makefile")
	digest=$({ wanted_options; rustc --version; gcc -dumpfullversion; } | sha256sum)
	echo "$version-${KERNEL:-base}-${digest:0:12}"
}

# Kconfig silently drops an option that is unknown or whose dependencies are unmet.
check_options() {
	local lost

	lost=$(wanted_options | while read -r option; do
		case $option in
		'#'*) name=${option#\# } && grep "^${name%% *}=" "$1" ;;
		*) grep -qxF "$option" "$1" || echo "$option is missing" ;;
		esac || true
	done)
	[[ -z $lost ]] || die "the kernel configuration is not as asked:"$'\n'"$lost"
}

show_progress() {
	local line steps=0

	while IFS= read -r line; do
		if ((++steps % 50 == 0)); then
			printf '%5d %s\n' "$steps" "$line"
		fi
	done
}

build_kernel() (
	local build=(kbuild -C "$source_dir" O="$1")

	[[ ! -e $1/complete ]] || return 0
	mkdir -p "$1"
	lock "$1/lock"
	[[ ! -e $1/complete ]] || return 0

	say "building the guest kernel in $1 (about 1600 steps)"
	"${build[@]}" -s rustavailable
	"${build[@]}" -s tinyconfig >/dev/null
	wanted_options >"$1/wanted.config"
	(cd "$1" && "$source_dir/scripts/kconfig/merge_config.sh" -m .config wanted.config >/dev/null)
	"${build[@]}" -s olddefconfig
	check_options "$1/.config"
	"${build[@]}" "$image" modules | show_progress
	touch "$1/complete"
)

mkdir -p "$cache"
{
	# The usual packages go first: given two emulators at once, apt finds no way to replace a
	# qemu-utils of another suite.
	(extra_packages=() && install_packages)
	install_packages
	case ${1:-} in
	fuzz)
		install_program "$cache/cargo-fuzz" cargo-fuzz "$cargo_fuzz_version" "${quick_build[@]}"
		exit
		;;
	coverage)
		extra_packages=("llvm-$(llvm_version)")
		install_packages
		exit
		;;
	esac
	unpack_userland
	install_program "$cache/bindgen" bindgen-cli "$bindgen_version"
	install_program "$exercisers/pjdfstest" pjdfstest "$pjdfstest_version" "${for_guest[@]}"
	install_program "$exercisers/fsx" fsx "$fsx_version" "${for_guest[@]}" \
		--config profile.dev.package.fsx.opt-level=2
	unpack_server tgt
	if is_debian_kernel; then
		unpack_server nfs-kernel-server
		kernel_dir=$(install_debian_kernel)
	else
		unpack_source
		kernel_dir=$cache/kernel/$(kernel_name)
		build_kernel "$kernel_dir"
	fi
} >&2
echo "$kernel_dir"

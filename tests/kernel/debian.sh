# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154
#
# Debian's own kernel, and roots of the release that it was built on. Its compilers and its kbuild
# programs run only there. Source it after env.sh and apt.sh.

# open_backports: sets $release to the newest signed kernel of $series, such as 7.3.4+deb13-amd64,
# and $source_package to its source. A newer source is often served before its kernel is signed.
open_backports() {
	local newest

	open_suites "$cache/debian-apt" "${suite%-backports}" "$suite"
	newest=$(suite_apt download --print-uris "~n^linux-image-${series}[.][0-9]+[+]deb[0-9]+-amd64$" |
		cut -d ' ' -f 2 | sort --version-sort | tail -n 1) || true
	[[ $newest =~ ^linux-image-(.*)_(.*)_ ]] ||
		die "$suite no longer serves Linux $series: change the series in tests/kernel/env.sh"
	release=${BASH_REMATCH[1]}
	source_package=linux-source-$series=${BASH_REMATCH[2]}
}

# make_root ROOT PACKAGE...: a minimal system with those packages. Call open_backports first.
make_root() {
	local IFS=,

	as_root rm -rf --one-file-system "$1"
	as_root mmdebstrap --mode=root --variant=apt --include="${*:2}" \
		--aptopt='Acquire::Retries "3"' --dpkgopt=force-unsafe-io --skip=cleanup/apt/lists \
		--setup-hook='upload /etc/hosts /etc/hosts' \
		"${suite%-backports}" "$1" "$apt_state/sources.list" </dev/null
}

# in_root ROOT USER:GROUP COMMAND...: runs it in ROOT, where the checkout and the cache have their
# usual paths. The mounts and processes end with the command.
in_root() {
	# shellcheck disable=SC2016 # the inner shell expands these
	as_root unshare --mount --pid --fork --kill-child bash -ec '
		for shared in "$1" "$2"; do
			mount --mkdir --bind "$shared" "$3$shared"
		done
		mount -t proc proc "$3/proc"
		exec chroot --userspec="$4" "$3" "${@:5}"' - "$top" "$cache" "$1" "$2" \
		env -i PATH=/usr/sbin:/usr/bin HOME=/root XDG_CACHE_HOME="${cache%/*}" \
		MAKEFLAGS="-j$(nproc)" DEBIAN_FRONTEND=noninteractive "${@:3}"
}

# as_builder KERNEL_DIRECTORY COMMAND...: runs it as this user, beside the compilers of that kernel.
as_builder() {
	in_root "$(realpath "$1/root")" "$(id -u):$(id -g)" "${@:2}"
}

# Installs the kernel and its toolchain in a root, and prints a directory that holds the link "root",
# the file "release", "vmlinux", and the modules that a guest loads, named in their order.
install_debian_kernel() {
	local root=$cache/debian-$series list=$top/tests/kernel/debian.modules
	local release directory module modules count=100

	lock "$root.lock"
	if [[ ! -s $root.release || ! -d $root ]]; then
		rm -f "$root.release"
		open_backports >&2
		say "installing Debian's kernel $release and its compilers in $root"
		make_root "$root" linux-{binary,modules,headers}-"$release" "$source_package" \
			"linux-base/$suite" bc bindgen make rust-src rustc xz-utils >&2
		echo "$release" >"$root.release"
	fi

	release=$(<"$root.release")
	directory=$cache/kernel/$release-$(sha256sum <"$list" | cut -c -12)
	if [[ ! -e $directory/release ]]; then
		rm -rf "$directory"
		mkdir -p "$directory/modules"
		ln -s "$root" "$directory/root"
		cp "$root/usr/lib/modules/$release/vmlinuz" "$directory/vmlinux"
		in_root "$root" 0:0 depmod "$release"
		# shellcheck disable=SC2046 # one word a module
		modules=$(as_builder "$directory" modprobe --set-version "$release" --show-depends --all \
			$(grep -v '^#' "$list") | awk '$1 == "insmod" && !seen[$2]++ { print $2 }')
		for module in $modules; do
			xz -dc "$root$module" >"$directory/modules/$count-$(basename "$module" .xz)"
			count=$((count + 1))
		done
		echo "$release" >"$directory/release"
	fi
	echo "$directory"
}

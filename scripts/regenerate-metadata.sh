#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Usage: regenerate-metadata.sh KDIR
# Debian's headers lack the metadata of the kernel's Rust crates, without which no Rust module
# compiles. This makes it again from the same source, configuration and compiler ($RUSTC), and
# prints a directory that is KDIR with the metadata added. The result is cached.
set -euo pipefail

headers=$(realpath "$1")
release=$(sed -n 's/^#define UTS_RELEASE "\(.*\)"/\1/p' "$headers/include/generated/utsrelease.h")
[[ $release =~ ^[0-9]+\.[0-9]+ ]]
package=linux-source-${BASH_REMATCH[0]}

die() {
	printf 'udf_rs: %s\n' "$1" >&2
	printf '        %s\n' "${@:2}" >&2
	exit 1
}

installed_version() {
	dpkg-query -Wf '${db:Status-Status} ${Version}' "$1" 2>/dev/null |
		sed -nE 's/^(installed|unpacked|half-configured|triggers-[a-z]+) //p' || true
}

version=$(installed_version "linux-headers-$release")
[[ $version ]] || die "$1 has no rust/libkernel.rmeta, and is not Debian's headers package." \
	"Give the directory in which the kernel was built, or run 'make prepare' in that."

digest=$(cat "$headers/include/generated/rustc_cfg" "$0" - <<<"$version $headers" | sha256sum)
result=${XDG_CACHE_HOME:-$HOME/.cache}/udf_rs/metadata/$release-${digest:0:12}

regenerate() {
	local work=$result.part

	[[ $(installed_version "$package") == "$version" ]] ||
		die "building for $release needs that kernel's source, in the same version:" \
			"apt install $package=$version"
	[[ -d $("$RUSTC" --print sysroot)/lib/rustlib/src/rust/library ]] ||
		die "building for $release needs the source of Rust's core library:" "apt install rust-src"

	echo "udf_rs: regenerating the Rust metadata of $release, which takes a few minutes"
	rm -rf "$work"
	mkdir -p "$work"/{source,build,result}
	tar -xf "/usr/src/$package.tar.xz" -C "$work/source" --strip-components=1 --no-same-owner \
		--exclude='*/boot/dts' "$package"/{Makefile,Kbuild,arch,include,kernel,rust,scripts} \
		"$package"/{drivers/android,drivers/base,tools/arch,tools/include}

	# Kconfig is not run: it would adapt the configuration to the programs on this machine.
	(cd "$headers" && cp --parents .config .kernelvariables include/config/auto.conf \
		include/generated/{autoconf.h,rustc_cfg} "$work/build")
	: >"$work/build/include/config/auto.conf.cmd"
	# The options that are cleared only add host programs, which the metadata does not need.
	make -s -C "$work/source" O="$work/build" RUSTC="$RUSTC" \
		CONFIG_{BUILDTIME_TABLE_SORT,DEBUG_INFO_BTF,DTC,HEADERS_INSTALL,MODULE_SIG_FORMAT,OBJTOOL}= \
		CONFIG_SECURITY_{IPE,SELINUX}= prepare

	(cd "$work/build" && cp --parents rust/*.{rmeta,so} scripts/target.json ../result)
	find "$headers/scripts/" -mindepth 1 -maxdepth 1 -exec ln -s -t "$work/result/scripts" {} +
	find "$headers" -mindepth 1 -maxdepth 1 ! -name Makefile ! -name rust ! -name scripts \
		-exec ln -s -t "$work/result" {} +
	{
		echo "KBUILD_OUTPUT=$result"
		grep '^include ' "$headers/Makefile"
	} >"$work/result/Makefile"
	mv "$work/result" "$result"
	rm -rf "$work"
}

mkdir -p "${result%/*}"
exec 9>"$result.lock"
flock 9
[[ -d $result ]] || regenerate >&2
echo "$result"

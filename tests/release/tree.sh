# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154
#
# A Linux tree after `make in-tree`. Source it after env.sh.

# make_tree [PACKAGE...]: installs udf_rs into $work/linux, a copy of the guest kernel's source.
make_tree() {
	local source_dir

	source_dir=$(realpath "$(KERNEL='' "$top/tests/kernel/setup.sh" also "$@")/source")
	work=$cache/in-tree
	mkdir -p "$work"
	lock "$work/lock"

	# Hard links are enough: the installer replaces files and never writes into one.
	[[ -d $work/linux ]] || { cp -al "$source_dir" "$work/part" && mv "$work/part" "$work/linux"; }
	"$top/scripts/install-in-tree.sh" "$work/linux"
}

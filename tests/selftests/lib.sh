# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What every selftest shares. Documentation/dev-tools/udf_rs-testing.rst shows
# how to write one.

TESTS=${BASH_SOURCE[0]%/selftests/*}
FS=${FS:-udf_rs}
KSFT_SKIP=4
# How busybox and util-linux, before and since the new mount API, word EINVAL from a mount.
# shellcheck disable=SC2034 # for the tests
INVALID_MOUNT='Invalid argument|wrong fs type|fsconfig'

_checks=0
_failures=0

# check NAME COMMAND...
# One KTAP result. COMMAND runs in a subshell under `set -e`, in an empty
# directory. What it prints is shown if it fails, and what it mounts is released.
# Never call this as a condition, which would switch `set -e` off.
check() {
	local name=$1 status line
	shift
	# shellcheck disable=SC2053 # a pattern
	[[ $name == *${CHECK:-}* ]] || return 0

	_checks=$((_checks + 1))
	(
		set -eEuo pipefail
		shopt -s inherit_errexit
		trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: status $? from $BASH_COMMAND" >&2' ERR
		cd "$_scratch/cwd"
		"$@"
	) </dev/null >"$_scratch/output" 2>&1
	status=$?
	_clean_up >>"$_scratch/output" 2>&1 || status=1

	if ((status == 0)); then
		echo "ok $_checks $name"
	elif ((status == KSFT_SKIP)) && [[ -s $_scratch/skip ]]; then
		echo "ok $_checks $name # SKIP $(<"$_scratch/skip")"
	else
		((_in_guest == 0)) || _kernel_messages >>"$_scratch/output"
		while IFS= read -r line || [[ $line ]]; do
			echo "# $line"
		done <"$_scratch/output"
		echo "not ok $_checks $name"
		_failures=$((_failures + 1))
	fi
	: >"$_scratch/skip"
}

# Starting a process is what costs time under emulation, so look before doing so.
_clean_up() {
	local left=("$_scratch"/cwd/*) mounts

	if ((_in_guest)); then
		read -rd '' mounts </proc/mounts
		if [[ $mounts == *$'\n/dev/'* || $mounts == *' fuse.udf_rs '* ]] || compgen -G '/sys/block/loop*/loop' >/dev/null ||
			compgen -G '/sys/block/dm-*' >/dev/null; then
			# shellcheck source=tests/runner/release
			(. "$TESTS/runner/release") || return
		fi
	fi
	[[ ! -e ${left[0]} ]] || rm -rf "${left[@]}"
}

# Tests share a machine, and udfctl does not choose among several keys.
_drop_keys() {
	local user

	[[ -e /proc/key-users ]] || return 0
	while IFS=': ' read -r user _; do
		setpriv --reuid "$user" keyctl purge -p logon udf_rs: >/dev/null
	done </proc/key-users
}

_kernel_messages() {
	dmesg --notime | tail -n 10
}

skip() {
	echo "$*" >"$_scratch/skip"
	exit "$KSFT_SKIP"
}

fail() {
	echo "$*" >&2
	exit 1
}

# expect_eq ACTUAL EXPECTED [WHAT]
expect_eq() {
	[[ $1$2 ]] || fail "line ${BASH_LINENO[0]}: both are empty, as after a failure; use expect_silent"
	[[ $1 == "$2" ]] || fail "${3:-line ${BASH_LINENO[0]}}: got '$1', expected '$2'"
}

# expect_silent COMMAND...: the command succeeds, and prints nothing.
expect_silent() {
	local output
	output=$("$@")
	[[ -z $output ]] || fail "$*: printed '$output'"
}

# expect_match TEXT REGEX
expect_match() {
	[[ $1 =~ $2 ]] || fail "line ${BASH_LINENO[0]}: '$1' does not match '$2'"
}

# expect_error REGEX COMMAND...: the command fails, and its output matches.
expect_error() {
	local pattern=$1 output
	shift
	if output=$("$@" 2>&1); then
		fail "succeeded, but should fail: $*"
	fi
	[[ $output =~ $pattern ]] || fail "$*: '$output' does not match '$pattern'"
}

# attach FILE [SECTOR_SIZE [LOSETUP_OPTION...]]: sets $LOOP to a new loop device.
attach() {
	LOOP=$(losetup --find --show --sector-size "${2:-512}" "${@:3}" "$1")
}

# mount_image FILE [OPTIONS [SECTOR_SIZE]]: mounts a volume on /mnt as type $FS.
mount_image() {
	if [[ ${3:-512} == 512 ]]; then
		mount -t "$FS" -o "loop${2:+,$2}" "$1" /mnt
	else
		attach "$1" "$3"
		mount -t "$FS" ${2:+-o "$2"} "$LOOP" /mnt
	fi
}

need_dust() {
	dmsetup targets | grep -q '^dust ' || modprobe dm-dust || skip "this kernel lacks CONFIG_DM_DUST"
}

# Prints the kernel's messages since the last call, and forgets them.
take_log() {
	dmesg --notime --read-clear
}

# unpack_images GLOB: for prepare(). Unpacks the matching volumes of
# $UDF_RS_IMAGES into $DATA, as NAME.img.
unpack_images() {
	local packed name
	[[ ${UDF_RS_IMAGES:-} ]] || return 0
	for packed in "$UDF_RS_IMAGES"/$1.img.xz; do
		name=${packed##*/}
		xz --decompress --stdout "$packed" >"$DATA/${name%.xz}"
	done
}

# need_images: for a check that reads what unpack_images left.
need_images() {
	[[ ${UDF_RS_IMAGES:-} ]] || skip "UDF_RS_IMAGES names no folder of volumes"
}

# The last line of every test. The runner names the phase: a function of the test.
run_phase() {
	local phase=${1:-guest}

	_in_guest=0
	case $phase in
	prepare | companion)
		set -euo pipefail
		cd "$DATA"
		"$phase"
		exit
		;;
	guest)
		# Checks release every mount and device that is not in $KEEP, which kselftest's wrapper sets.
		[[ ${MODULE:-} == /opt/udf_rs/* || ${KEEP:-} ]] ||
			fail "selftests run in the guest: make test T=name"
		_in_guest=1
		_drop_keys
		;;
	esac

	_scratch=$(mktemp -d) && mkdir "$_scratch/cwd" || exit
	echo "KTAP version 1"
	"$phase"
	echo "1..$_checks"
	rm -rf "$_scratch"
	exit $((_failures > 0))
}

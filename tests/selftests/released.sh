#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The volumes that earlier releases wrote show what they did then, take writes,
# and lose nothing to fsck. $UDF_RS_RELEASED has a folder for each release, with
# NAME-BLOCKSIZE.img.xz, NAME-BLOCKSIZE.manifest and the file `passphrase`.
# needs: timeout=1500
. "$(dirname "$0")/lib.sh"

prepare() {
	local packed release
	[[ ${UDF_RS_RELEASED:-} ]] || return 0
	for packed in "$UDF_RS_RELEASED"/*/*.img.xz; do
		release=$(basename "${packed%/*}")
		mkdir -p "$release"
		xz --decompress --stdout "$packed" | cp --sparse=always /dev/stdin "$release/$(basename "$packed" .xz)"
		install -m 644 "${packed%.img.xz}.manifest" "${packed%/*}/passphrase" "$release"
	done
}

manifest() {
	python3 -IS "$TESTS/selftests/common/manifest.py" /mnt
}

# mount_with_key IMAGE OPTIONS
mount_with_key() {
	local key=(key add --passphrase-file "${1%/*}/passphrase")
	[[ ${1##*/} != encrypted-* ]] || udfctl "${key[@]}" "$LOOP"
	mount -t udf_rs "$2" "$LOOP" /mnt
	[[ ${1##*/} != secure-* ]] || udfctl "${key[@]}" /mnt/vault
}

# repair IMAGE: a volume that the driver has closed needs none.
repair() {
	local key=()
	[[ ! ${1##*/} =~ ^(secure|encrypted)- ]] || key=(--passphrase-file "${1%/*}/passphrase")
	fsck.udf_rs -y "${key[@]}" "$LOOP"
}

# Adds to each directory, and makes the last file of each longer.
change() {
	local folder files
	while IFS= read -r folder; do
		mapfile -t files < <(find "$folder" -maxdepth 1 -type f -links 1 | sort)
		((${#files[@]} == 0)) || echo more >>"${files[-1]}"
		seq 3000 >"$folder/added"
	done < <(find /mnt -type d)
	setfattr -n user.added -v yes /mnt/added
	setfacl -m u:1001:r /mnt/added
}

still_works() {
	local image=$1 size=${1##*-}
	[[ ${UDF_RS_RELEASED:-} ]] || skip "UDF_RS_RELEASED names no folder of volumes"
	_drop_keys
	attach "$image" "${size%.img}"
	mount_with_key "$image" -r
	manifest | diff "${image%.img}.manifest" -
	umount /mnt

	repair "$image"
	mount -t udf_rs -w "$LOOP" /mnt
	manifest | diff "${image%.img}.manifest" -
	change
	manifest >written
	umount /mnt

	repair "$image"
	mount -t udf_rs -r "$LOOP" /mnt
	manifest | diff written -
	seq 3000 | cmp - /mnt/added
}

# A volume lists its ACLs only once it is upgraded.
upgrades() {
	local image=$1 size=${1##*-}
	_drop_keys
	cp --sparse=always "$image" copy.img
	attach copy.img "${size%.img}"
	udfctl upgrade --passphrase-file "${1%/*}/passphrase" "$LOOP"
	repair "$image"
	mount_with_key "$image" -r
	diff <(without_acls <"${image%.img}.manifest") <(manifest | without_acls)
	if [[ ${1##*/} == secure-* ]]; then
		expect_match "$(udfctl status /mnt/vault)" format=2
	else
		expect_match "$(udfctl passphrase list "$LOOP")" passphrase
	fi
}

without_acls() {
	awk '/^# file: / { file = $0; next } /^system.posix_acl|^$/ { next } { print file, $0 }'
}

guest() {
	local image
	if [[ -z ${UDF_RS_RELEASED:-} ]]; then
		check "the volumes of earlier releases" still_works none
		return
	fi
	for image in "$DATA"/*/*.img; do
		[[ ! ${image##*/} =~ ^(secure|encrypted)- ]] ||
			check "${image#"$DATA"/}: shows the same after an upgrade" upgrades "$image"
		check "${image#"$DATA"/}: reads, takes writes and passes fsck" still_works "$image"
	done
}

run_phase "$@"

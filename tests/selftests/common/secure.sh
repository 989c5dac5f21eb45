# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034 # the tests use these
#
# What the selftests of Secure UDF share. Source it after lib.sh.

ALICE=1001
BOB=1002
CAROL=1003
STAFF=2000
KEY=/tmp/key
SECRET="the minutes of the meeting"

# blank FILE SIZE [MKFS_OPTION...]: for prepare(). Anybody may use the root directory.
blank() {
	truncate -s "$2" "$1"
	mkfs.udf_rs -q --secure --mode 777 "${@:3}" "$1"
}

# For prepare(): two key files.
make_keys() {
	head -c 32 /dev/urandom >key
	head -c 32 /dev/urandom >other-key
}

# as UID[:GID] COMMAND...
as() {
	setpriv --reuid "${1%:*}" --regid "${1#*:}" --clear-groups "${@:2}"
}

# give_key UID...: loads $KEY for each user, and sets $KEY_NAME.
give_key() {
	local user

	[[ -e $KEY ]] || install -m 644 "$DATA/key" "$KEY"
	for user; do
		KEY_NAME=$(as "$user" udfctl key new --key-file "$KEY")
	done
}

# take_key UID...
take_key() {
	local user

	for user; do
		as "$user" keyctl purge logon >/dev/null
	done
}

# use NAME [OPTIONS]: mounts a copy of $DATA/NAME.img, which is $IMAGE, and goes there.
use() {
	IMAGE=/tmp/$1.img
	cp "$DATA/$1.img" "$IMAGE"
	again "${2:-}"
}

# again [OPTIONS]: mounts $IMAGE, after unmounting it if need be.
again() {
	cd / || return
	[[ $(</proc/mounts) != *" /mnt udf"* ]] || umount /mnt
	mount_image "$IMAGE" "${1:-}"
	cd /mnt || return
}

# sound [FSCK_OPTION...]: unmounts, and checks the volume.
sound() {
	cd / && umount /mnt
	fsck.udf_rs -n "$@" "$IMAGE"
}

# secure VERB ARGUMENT...: what no standard program does.
secure() {
	python3 -IS "$TESTS/selftests/common/secure.py" "$@"
}

# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What the selftests of faults and races share. Source it after lib.sh.
# shellcheck source=tests/selftests/common/writing.sh
. "$TESTS/selftests/common/writing.sh"

# Each way of writing.
declare -A WRITABLE=(
	[plain]="-r 1.02 -b 512"
	[metadata]="-r 2.50 --metadata duplicate -b 512"
	[sparable]="-m cdrw"
	[metadata-sparable]="-m cdrw -r 2.50"
	[vat]="-m dvd+r"
	[pseudo-overwrite]="-m bdr --pow"
	[worm]="-m worm -b 2048"
	[protected]="--secure -b 2048"
	[encrypted]="--secure --encrypt -b 2048 --key-file $DATA/key"
	[table]="-r 2.01 -b 4096 --space unalloctable"
)

# prepare_layouts MIB LAYOUT...: for prepare(). Makes LAYOUT.img, and notes LONG for the guest.
prepare_layouts() {
	local name
	head -c 32 /dev/urandom >key
	seq 20000 >synced
	[[ ${LONG:-} != 1 ]] || touch long
	for name in "${@:2}"; do
		truncate -s "$1M" "$name.img"
		# shellcheck disable=SC2086 # a list of options
		mkfs.udf_rs -q ${WRITABLE[$name]} "$name.img"
		tar --sparse -cf "$name.tar" --transform 's/.*/volume.img/' "$name.img"
	done
}

is_long() {
	[[ -e $DATA/long ]]
}

# attach_layout LAYOUT: a blank volume becomes $IMAGE and $LOOP.
attach_layout() {
	tar -xf "$DATA/$1.tar" -C "${IMAGE%/*}"
	attach "$IMAGE"
}

# format_disk LAYOUT
format_disk() {
	blkdiscard --force "$DEV" 2>/dev/null
	# shellcheck disable=SC2086 # a list of options
	mkfs.udf_rs -q ${WRITABLE[$1]} "$DEV"
}

# mount_layout LAYOUT DEVICE [OPTIONS]: mounts a blank volume on /mnt, with its key.
mount_layout() {
	local key
	[[ $1 != protected ]] || key=$(udfctl key new --key-file "$DATA/key")
	[[ $1 != encrypted ]] || udfctl key add --key-file "$DATA/key" "$2"
	mount -w -t udf_rs ${3:+-o "$3"} "$2" /mnt
	[[ $1 != protected ]] || udfctl protect --key "$key" --private --integrity /mnt
}

# Leaves a file that no fault may harm.
add_synced() {
	dd if="$DATA/synced" of=/mnt/synced bs=1M conv=fsync status=none
}

is_clean() {
	fsck.udf_rs -n --key-file "$DATA/key" "$1"
}

# is_repaired DEVICE: after fsck the volume is clean, has the synced file and takes changes.
is_repaired() {
	fsck.udf_rs -y --key-file "$DATA/key" "$1" || (($? == 1))
	mount -w -t udf_rs "$1" /mnt
	cmp "$DATA/synced" /mnt/synced
	echo text >/mnt/repaired
	umount /mnt
	is_clean "$1"
}

# make_faulty: sets $FAULTY to a device that passes all on to $LOOP, until set_fault.
make_faulty() {
	SECTORS=$(<"/sys/block/${LOOP#/dev/}/size")
	dmsetup --noudevsync create faulty --table "0 $SECTORS linear $LOOP 0"
	FAULTY=/dev/dm-0
}

# set_fault TARGET [ARGUMENT...]
set_fault() {
	dmsetup load faulty --table "0 $SECTORS $1 $LOOP 0 ${*:2}"
	dmsetup --noudevsync resume --nolockfs faulty
}

# state DEVICE
state() {
	echo "$(<"/sys/fs/udf_rs/${1#/dev/}/state")"
}

# soon COMMAND...: like eventually, for what takes no time to ask.
soon() {
	PAUSE=0.1 eventually "$@"
}

is_blocked() {
	[[ $(<"/proc/$1/stat") == *') D '* ]]
}

# outlives_kill COMMAND...: kills the command while it waits for $FAULTY, and then lets it go on.
outlives_kill() {
	dmsetup --noudevsync suspend --nolockfs faulty
	"$@" &
	soon is_blocked $!
	sleep 0.2
	kill -KILL $!
	dmsetup --noudevsync resume faulty
	wait $! || (($? == 128 + 9))
	expect_match "$(state "$FAULTY")" '^(open|closed)$'
}

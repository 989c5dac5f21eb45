#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Protected files under fsx, under parallel work, and with a power cut after each write.
# needs: cpus=2 timeout=1800
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/writing.sh"
. "$(dirname "$0")/common/secure.sh"

prepare() {
	make_keys
	blank blank.img 32M
	blank small.img 4M
	blank disc.img 8M -m cdr
	echo $((${LONG:-0} ? 50 : 1)) >scale
	# A protected file has no fallocate.
	cat >fsx.toml <<-END
		flen = 600000
		nomsyncafterwrite = true
		[opsize]
		max = 40000
		[weights]
		close_open = 1
		read = 10
		write = 10
		mapread = 10
		mapwrite = 10
		invalidate = 2
		truncate = 5
		fsync = 1
		fdatasync = 1
		sendfile = 2
		posix_fadvise = 8
		copy_file_range = 2
	END
}

# exercise STEPS PROTECT_OPTION...
exercise() {
	use blank
	give_key 0
	udfctl protect --key "$KEY_NAME" "${@:2}" .
	fsx -f "$DATA/fsx.toml" -N $(($1 * $(<"$DATA/scale"))) -S "$1" -P /tmp file
	cp file /tmp/expected
	again
	cmp file /tmp/expected
	sound --key-file "$KEY"
}

# A reader and a writer keep going while the file's protection changes under them.
changing_policy() {
	local workers=() worker

	use blank
	give_key 0
	head -c 300000 /dev/urandom | tee /tmp/expected >file
	for worker in "dd if=/tmp/expected of=file bs=30001 conv=notrunc,fsync status=none" \
		"dd if=file iflag=nocache count=0 status=none; cmp file /tmp/expected"; do
		sh -ec "until [ -e /tmp/stop ]; do $worker; done" &
		workers+=($!)
	done
	for _ in 1 2 3; do
		udfctl protect --key "$KEY_NAME" --private --integrity --log file
		udfctl unprotect file
	done
	touch /tmp/stop
	for worker in "${workers[@]}"; do
		wait "$worker"
	done
	rm /tmp/stop
	again
	cmp file /tmp/expected
	sound
}

# Changes of mode use up the disc while the private content waits in the page cache.
fills_a_disc() {
	use disc
	give_key 0
	mkdir vault
	udfctl protect --key "$KEY_NAME" --private --integrity vault
	head -c 300000 /dev/urandom >/tmp/expected
	touch {1..600}
	sync -f .
	head -c $((($(stat -f -c %a .) - 500) * 2048)) /dev/zero >filler
	sync -f .
	cp /tmp/expected vault/file
	expect_error 'No space' chmod 600 {1..600}
	mkdir folder || true
	sync vault/file
	again
	cmp vault/file /tmp/expected
	sound --key-file "$KEY"
}

record() {
	local log

	use small
	give_key 0
	udfctl protect --key "$KEY_NAME" --private --integrity --log .
	sound
	cp "$IMAGE" "$DATA/before.img"
	truncate -s 16M /tmp/log
	attach /tmp/log
	log=$LOOP
	attach "$IMAGE"
	dmsetup --noudevsync create logged --table "0 8192 log-writes $LOOP $log"
	mount -t udf_rs /dev/dm-0 /mnt
	writeload crash /mnt logged $(($(<"$DATA/scale") > 1 ? 6 : 2))
	umount /mnt
	dmsetup --noudevsync remove logged
	cp "$log" "$DATA/writes.log"
}

guest() {
	check "fsx on a private and tamper-evident file" exercise 1000 --private --integrity
	check "fsx on a private file" exercise 500 --private
	check "fsx with the standard's algorithms" exercise 150 --private=3des --integrity=3des
	check "the policy changes while the file is in use" changing_policy
	check "a write-once disc that fills up records what it has taken" fills_a_disc
	check "record the writes to a protected folder" record
}

every_cut() {
	(($(writeload replay-secure "$DATA/before.img" "$DATA/writes.log" "$DATA/key") >= 200))
}

verify() {
	check "after every cut, every file passes its MAC" every_cut
}

run_phase "$@"

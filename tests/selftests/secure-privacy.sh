#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Secure UDF's keys, encryption and MACs, checked with openssl, and its packages.
# needs: timeout=1500
# shellcheck disable=SC2086,SC2119 # user IDs are numbers, and fsck needs no option
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/secure.sh"

# Each is a file's name, and its options for udfctl protect.
SUITES=(--private --integrity "--private=3des --integrity=3des" "--private=des --integrity=des")
ALTERED=(data des tags stream log mac rule seal strategy owner weaker algorithm unknown)

prepare() {
	make_keys
	blank blank.img 4M
	blank second.img 4M -b 2048
	mkdir folder
	yes "$SECRET" | head -c 9001 >content || true
	cp content "folder/$SECRET"
	for cipher in aes 3des; do
		blank "$cipher.img" 2M --encrypt=$cipher --key-file key --from folder
	done
	cp "$(SECURE=n "$CHECKOUT/tests/kernel/build-module.sh")" without.ko
}

format() {
	python3 -IS "$TESTS/selftests/common/secure_format.py" "$@"
}

# The archivist's folder, with files from before it was protected and from after.
archive() {
	local index

	use blank
	give_key $ALICE 0
	install -o $ALICE -m 644 "$DATA/content" /tmp/content
	as $ALICE sh -ec "mkdir vault; echo '$SECRET' >vault/small; cp /tmp/content vault/old
		setfattr -n user.note -v '$SECRET' vault/old vault; sync"
	grep -q "$SECRET" "$IMAGE"
	as $ALICE sh -ec "udfctl protect --private --integrity --log vault
		cp /tmp/content vault/new; echo '$SECRET' >vault/tiny; setfacl -m u:$BOB:r vault/new
		setfattr -n user.note -v '$SECRET' vault/new
		dd if=/tmp/content of=vault/sparse bs=4096 seek=200 oflag=direct status=none"
	for index in "${!SUITES[@]}"; do
		head -c $((5000 + index)) /dev/urandom | tee "suite$index" >"$DATA/suite$index"
		setfattr -n user.note -v "note $index" "suite$index"
		# shellcheck disable=SC2086 # a list of options
		udfctl protect --force-des ${SUITES[index]} "suite$index"
		echo more | tee -a "suite$index" >>"$DATA/suite$index"
	done
	again
	cmp vault/old /tmp/content
	cmp vault/new /tmp/content
	cmp suite2 "$DATA/suite2"
	expect_eq "$(<vault/small) $(getfattr --only-values -n user.note vault)" "$SECRET $SECRET"
	sound --key-file "$KEY"
	cp "$IMAGE" "$DATA/archive.img"
}

keys_are_each_users() {
	use archive
	give_key $ALICE
	take_key $BOB
	as $ALICE cat vault/new >/dev/null
	expect_error 'key not available' as $BOB cat vault/new
	expect_error 'key not available' as $BOB ls vault
	take_key $ALICE
	expect_match "$(as $ALICE ls -l vault)" 'new.*old'
	expect_error 'wrong key' as $BOB udfctl key add --key-file - vault/new <"$DATA/other-key"
	as $BOB keyctl padd logon "udf_rs:$KEY_NAME" @u <"$DATA/other-key"
	take_log >/dev/null
	expect_error 'Key was rejected' as $BOB cat vault/new
	expect_match "$(take_log)" "wrong key: it needs $KEY_NAME"
	as $BOB udfctl key add --key-file "$KEY" vault/new
	as $BOB cmp vault/new /tmp/content
	expect_error 'Permission denied' as $BOB udfctl unprotect vault/new
}

passphrase() {
	local name

	use blank
	take_key $CAROL
	name=$(as $CAROL udfctl key new --passphrase-file - <<<"correct horse")
	as $CAROL sh -ec "echo text >file; udfctl protect file; udfctl key remove file"
	expect_match "$(udfctl status file)" "key=$name.*locked=the key is not in the keyring"
	expect_error 'wrong key' as $CAROL udfctl key add --passphrase-file - file <<<"wrong horse"
	as $CAROL udfctl key add --passphrase-file - file <<<"correct horse"
	expect_eq "$(as $CAROL cat file)" text
}

removed_key() {
	use archive
	give_key 0
	expect_eq "$(secure after vault/new udfctl key remove /mnt/vault)" "ok ENOKEY"
	give_key 0
	cat vault/old >/dev/null
	expect_match "$(fincore -bno res vault/old)" '[1-9]'
	udfctl key remove vault
	expect_eq "$(secure refusals suite0)" ENOKEY
	give_key 0
	expect_eq "$(fincore -bno res vault/old | xargs)" 0 "bytes left in the page cache"
}

moving_in_and_out() {
	use archive
	give_key 0
	echo "$SECRET" >outside
	expect_error 'cross-device' ln outside vault/link
	mv outside vault/
	expect_match "$(udfctl status vault/outside)" cipher=aes-256-xts
	expect_error 'Permission denied' udfctl unprotect vault/outside
	expect_error 'needs --force-des' udfctl protect --private=des vault
	expect_error 'not supported' fallocate -l 1M vault/new
	udfctl unprotect vault
	take_key 0
	again
	cmp vault/new /tmp/content
	expect_eq "$(getfattr --only-values -n user.note vault/new)" "$SECRET"
	sound
}

lost_key() {
	use archive
	take_key 0
	expect_error 'key not available' rm -r vault
	udfctl discard vault suite?
	expect_silent ls
	sound
}

lost_and_found() {
	local entry start

	use blank
	give_key 0
	udfctl protect .
	mkdir folder
	cp "$DATA/content" folder/file
	entry=$(($(stat -c %i folder) - 1))
	sound
	start=$(udfinfo "$IMAGE" | sed -n 's/^start=\([0-9]*\),.*type=PSPACE$/\1/p')
	dd if=/dev/zero of="$IMAGE" seek=$((start + entry)) count=1 conv=notrunc status=none
	expect_error 'lost\+found.*lacks the integrity' fsck.udf_rs -y "$IMAGE"
	again
	expect_error 'Bad message' ls lost+found
	cd / && umount /mnt
	expect_error 'lost\+found.*nothing vouches for its name.*repaired' fsck.udf_rs -y --key-file "$KEY" "$IMAGE"
	again
	cmp "$(find lost+found -size "$(stat -c %s "$DATA/content")c")" "$DATA/content"
	sound --key-file "$KEY"
}

altering() {
	use blank
	give_key 0
	mkdir folder
	tee "${ALTERED[@]}" folder/stripped intact <"$DATA/content" >/dev/null
	setfattr -n user.note -v text "${ALTERED[@]}"
	setfacl -m u:$BOB:r rule
	udfctl protect --private --integrity --log "${ALTERED[@]}" folder intact
	udfctl protect --integrity=3des des
	sound
	format alter "$IMAGE"
	cp "$IMAGE" "$DATA/altered.img"
}

altered_content() {
	use altered
	take_log >/dev/null
	expect_eq "$(secure contents data des tags intact)" "EIO SIGBUS EIO SIGBUS EIO SIGBUS ok mapped"
	expect_match "$(take_log)" "inode [0-9]+: the file's content does not match its MAC"
	expect_error 'Bad message' getfattr -n user.note stream
	expect_error 'altered' udfctl log log
	rm data
}

altered_policy() {
	use altered
	expect_eq "$(secure refusals mac rule seal strategy owner weaker | tr ' ' '\n' | sort -u)" EBADMSG
	expect_error 'Bad message' cat folder/stripped
	expect_eq "$(secure refusals algorithm unknown)" "ENOTSUP ENOTSUP"
	expect_match "$(udfctl status algorithm)" "locked=not supported: an unknown Secure UDF algorithm"
	expect_match "$(udfctl status unknown)" "bit-6.*locked=not supported: a function that the file"
}

encrypted_partition() {
	take_key 0
	IMAGE=/tmp/$1.img
	cp "$DATA/$1.img" "$IMAGE"
	take_log >/dev/null
	expect_error 'key' mount_image "$IMAGE"
	expect_match "$(take_log)" 'the partition needs key'
	udfctl key add --key-file "$KEY" "$IMAGE"
	again
	cmp "$SECRET" "$DATA/content"
	cp "$SECRET" copy
	cp copy both
	udfctl protect both
	sound --key-file "$KEY"
	cp "$IMAGE" "$DATA/$1.img"
}

packages() {
	local before

	use archive
	give_key 0
	before=$(getfacl -n vault/new | tail -n +2; stat -c '%s %y' vault/new)
	expect_error 'wrong key' udfctl export --key-file "$DATA/other-key" vault/new /tmp/new.pack
	for file in vault/new vault/sparse suite1 suite2; do
		rm -f "/tmp/${file#*/}.pack"
		udfctl export --key-file "$KEY" "$file" "/tmp/${file#*/}.pack"
	done
	expect_error '^$' grep -q "$SECRET" /tmp/new.pack
	take_key 0

	use second
	for file in new sparse suite1 suite2; do
		udfctl import --key-file "$KEY" "/tmp/$file.pack" "$file"
	done
	for offset in 60 5000 $(($(stat -c %s /tmp/new.pack) - 8190)); do
		cp /tmp/new.pack /tmp/altered.pack
		printf '\x55\xaa' | dd of=/tmp/altered.pack bs=1 seek="$offset" conv=notrunc status=none
		expect_error 'altered|damaged' udfctl import --key-file "$KEY" /tmp/altered.pack altered
		[[ ! -e altered ]]
	done
	chmod 644 /tmp/new.pack
	expect_error 'without-log' as $CAROL udfctl import --key-file "$KEY" /tmp/new.pack hers
	as $CAROL udfctl import --without-log --key-file "$KEY" /tmp/new.pack hers
	again
	expect_error 'key not available' cat new
	give_key 0
	expect_eq "$(getfacl -n new | tail -n +2; stat -c '%s %y' new)" "$before"
	expect_match "$(udfctl log new | cut -f 3,4 | tr '\t\n' ': ')" '1001:write .* 0:read,export .*0:import'
	cmp new /tmp/content
	cmp -i 819200:0 sparse /tmp/content
	cmp suite2 "$DATA/suite2"
	expect_eq "$(getfattr --only-values -n user.note new suite1)" "${SECRET}note 1"
	sound --key-file "$KEY"
	expect_error '^$' grep -q "$SECRET" "$IMAGE"
}

without_secure_udf() {
	give_key 0
	rmmod udf_rs
	insmod "$DATA/without.ko"
	trap 'cd /; umount /mnt; rmmod udf_rs; insmod "$MODULE"' EXIT
	expect_error "$INVALID_MOUNT" mount_image "$DATA/aes.img" ro
	use archive
	take_log >/dev/null
	expect_eq "$(secure refusals suite1)" ENOTSUP
	expect_match "$(take_log)" 'in a build without Secure UDF'
	expect_error 'not supported' ls vault
	echo text >ordinary
	expect_error 'not supported' setfacl -m u:$BOB:r ordinary
}

guest() {
	check "a folder becomes private and tamper-evident" archive
	check "each user needs the key, and a wrong key is named" keys_are_each_users
	check "a key comes from a passphrase" passphrase
	check "a removed key closes every path" removed_key
	check "files move in, and protection comes off" moving_in_and_out
	check "files whose key is lost can be discarded" lost_key
	check "fsck seals lost+found under a tamper-evident root" lost_and_found
	check "altering one byte of each file" altering
	check "altered content is never handed out" altered_content
	check "an altered or unknown policy closes every path" altered_policy
	check "a partition encrypted with AES" encrypted_partition aes
	check "a partition encrypted with triple DES" encrypted_partition 3des
	check "export and import" packages
	check "a build without Secure UDF refuses protected files" without_secure_udf
}

no_plaintext() {
	expect_error '^$' grep -qa "$SECRET" "$DATA"/{archive,aes,3des}.img
}

decode() {
	format decode "$DATA/$1.img" "$DATA/key" "${@:2}"
}

by_openssl() {
	local index

	for file in old new; do
		decode archive "vault/$file" | cmp - "$DATA/content"
		expect_eq "$(decode archive "vault/$file" note)" "$SECRET"
	done
	expect_eq "$(decode archive vault/tiny)" "$SECRET"
	decode archive vault/sparse | cmp -i 819200:0 - "$DATA/content"
	for index in "${!SUITES[@]}"; do
		decode archive "suite$index" | cmp - "$DATA/suite$index"
		expect_eq "$(decode archive "suite$index" note)" "note $index"
	done
	decode aes both | cmp - "$DATA/content"
	decode 3des copy | cmp - "$DATA/content"
	expect_error 'the MAC' decode altered data
}

by_fsck() {
	local name found

	expect_match "$(fsck.udf_rs -n "$DATA/archive.img")" 'files are not checked.*not fully checked'
	expect_error 'wrong key' fsck.udf_rs -n --key-file "$DATA/other-key" "$DATA/archive.img"
	expect_error '/weaker .*does not match its seal' fsck.udf_rs -n "$DATA/altered.img"
	found=$(fsck.udf_rs -n --key-file "$DATA/key" "$DATA/altered.img" | grep 'Secure UDF' || true)
	expect_eq "$(cut -d ' ' -f 2 <<<"$found" | sort -u | wc -l)" $((${#ALTERED[@]} + 1))
	for name in "${ALTERED[@]}" folder/stripped; do
		expect_match "$found" "damage: /$name "
	done
	expect_error 'only the volume structures are checked' fsck.udf_rs -n "$DATA/aes.img"
	expect_error 'partition is encrypted' udfctl ls "$DATA/aes.img"
	expect_match "$(udfctl ls --key-file "$DATA/key" "$DATA/aes.img")" "$SECRET"
	expect_error 'protected by Secure UDF' udfctl extract "$DATA/archive.img" out
	[[ ! -s out/suite1 ]]
	udfctl extract --streams --key-file "$DATA/key" "$DATA/archive.img" whole
	cmp whole/vault/new "$DATA/content"
	cmp whole/suite2 "$DATA/suite2"
	expect_eq "$(<whole/vault/old:note)" "$SECRET"
	expect_error '/data: nothing vouches' udfctl extract --key-file "$DATA/key" "$DATA/altered.img" rest
	[[ -e rest/intact && ! -e rest/data && ! -e rest/folder/stripped ]]
}

verify() {
	check "no plaintext is on the medium" no_plaintext
	check "openssl decrypts the blocks and reproduces the MACs" by_openssl
	check "fsck checks structure without a key and MACs with one" by_fsck
}

run_phase "$@"

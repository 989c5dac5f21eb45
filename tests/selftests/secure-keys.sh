#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Secure UDF's passphrases, what keeps a private file private, and the upgrade from 0.1.0.
# needs: timeout=1500
# shellcheck disable=SC2086,SC2119 # user IDs are numbers, and fsck needs no option
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/secure.sh"

prepare() {
	make_keys
	blank blank.img 4M
	blank partition.img 1M --encrypt --key-file key
	blank once.img 16M -m dvd+r
	yes "$SECRET" | head -c 9001 >content || true
	mkdir old
	tar -xf "$TESTS/selftests/common/secure-0.1.0.tar.xz" -C old
}

absent() {
	expect_error '^$' grep -qa "$1" "$2"
}

# A private folder with a file, and no other key than its own.
vault() {
	_drop_keys
	use blank
	give_key 0
	mkdir vault
	udfctl protect vault
	cp "$DATA/content" vault/file
}

# opens TARGET OPTION...: the key that the options give is enough.
opens() {
	cd /
	! mountpoint -q /mnt || umount /mnt
	_drop_keys
	[[ $1 != "$IMAGE" ]] || udfctl key add "$@"
	again
	[[ $1 == "$IMAGE" ]] || udfctl key add "$@"
	cmp vault/file "$DATA/content"
}

folder_passphrases() {
	local first=(--key-file "$KEY") second=(--key-file "$DATA/other-key") before

	vault
	before=$(udfctl status vault/file | grep folder_key)
	udfctl passphrase add "${first[@]}" --new-key-file "$DATA/other-key" vault
	udfctl passphrase recovery "${first[@]}" vault >/tmp/recovery
	udfctl passphrase change "${first[@]}" --new-passphrase-file - --passes 4 vault <<<$'caf\xc3\xa9'
	expect_eq "$(udfctl passphrase list vault | cut -d ' ' -f 2- | sort | tr '\n' ';')" \
		"key file;passphrase, 64 MiB, 4 passes;recovery key;"
	expect_eq "$(udfctl status vault/file | grep folder_key)" "$before"
	expect_error 'wrong key' udfctl key add "${first[@]}" vault
	opens vault --passphrase-file - <<<$'\xef\xbb\xbfcafe\xcc\x81\r'
	opens vault --passphrase-file /tmp/recovery
	udfctl passphrase remove --passphrase-file /tmp/recovery vault
	expect_error 'key not available' cat vault/file
	opens vault "${second[@]}"
	ln -s file vault/link
	expect_match "$(udfctl key replace vault)" 'no longer opens it: .*passphrase'
	[[ $(udfctl status vault/file | grep folder_key) != "$before" ]]
	expect_error 'last slot' udfctl passphrase remove "${second[@]}" vault
	opens vault "${second[@]}"
	cmp vault/link "$DATA/content"
	sound "${second[@]}"
}

partition_passphrases() {
	local second=(--key-file "$DATA/other-key")

	_drop_keys
	give_key 0
	use partition
	mkdir vault
	cp "$DATA/content" vault/file
	expect_error 'in use' udfctl passphrase recovery --key-file "$KEY" "$IMAGE"
	cd / && umount /mnt
	udfctl passphrase recovery --key-file "$KEY" "$IMAGE" >/tmp/recovery
	udfctl passphrase change --key-file "$KEY" --new-key-file "$DATA/other-key" "$IMAGE"
	expect_error 'wrong key' udfctl key add --key-file "$KEY" "$IMAGE"
	opens "$IMAGE" --passphrase-file /tmp/recovery
	cd / && umount /mnt
	expect_match "$(udfctl key replace "${second[@]}" "$IMAGE")" 'no longer opens it: .*recovery'
	opens "$IMAGE" "${second[@]}"
	sound "${second[@]}"
}

mappings() {
	vault
	expect_eq "$(secure unmapped vault/file udfctl key remove vault)" SIGBUS
	give_key 0
	expect_eq "$(secure unmapped vault/file sh -c 'keyctl purge logon >/dev/null; sleep 4')" SIGBUS
	expect_eq "$(ls vault)" file
	give_key 0
	expect_eq "$(fincore -bno res vault/file | xargs)" 0 "bytes left in the page cache"
}

saving() {
	vault
	cp "$DATA/content" moved
	cp "$DATA/content" edited
	sync
	echo more >>edited
	sed -i s/more/less/ edited
	mv moved vault/
	udfctl protect edited
	sync
	absent "$SECRET" "$IMAGE"

	take_log >/dev/null
	expect_error 'not permitted' sed -i s/less/more/ edited
	expect_match "$(take_log)" 'cannot take the place of a private one'
	mv edited edited~
	cat edited~ >edited
	rm edited~
	sed -i s/x/y/ vault/file
	expect_match "$(udfctl status edited)" cipher=aes-256-xts
	sound --key-file "$KEY"
	absent "$SECRET" "$IMAGE"
}

write_once() {
	_drop_keys
	give_key 0
	IMAGE=/tmp/once.img
	cp "$DATA/once.img" "$IMAGE"
	mount_image "$IMAGE" "" 2048
	cd /mnt
	echo public >open
	mkdir vault
	udfctl protect vault
	expect_error 'cannot erase' udfctl protect open
	expect_error 'not permitted' mv open vault/
	cp "$DATA/content" vault/file
	sound --key-file "$KEY"
	absent "$SECRET" "$IMAGE"
}

formatting() {
	yes "$SECRET" | head -c 6M >used.img || true
	attach used.img
	mkfs.udf_rs -q --force --encrypt --key-file "$DATA/key" "$LOOP"
	absent "$SECRET" "$LOOP"
}

forged_names() {
	vault
	echo one >vault/one
	ln -s one vault/link
	sound
	python3 -IS "$TESTS/selftests/common/secure_format.py" rename "$IMAGE" vault one two
	_drop_keys
	again
	# What is looked up without the key is checked once the key is there.
	stat vault/two >/dev/null
	expect_error 'No such file' stat vault/one
	give_key 0
	expect_error 'Bad message' cat vault/two
	expect_error 'Bad message' cat vault/link
	expect_error 'Bad message' ls vault
	cmp vault/file "$DATA/content"
	udfctl discard vault/two
	cd / && umount /mnt
	expect_error 'sealed again without 1 names' fsck.udf_rs -y --key-file "$KEY" "$IMAGE"
	again
	expect_eq "$(echo vault/*)" "vault/file vault/link"
	sound --key-file "$KEY"
}

owner_reads_unlogged() {
	use blank
	as $ALICE sh -ec 'echo text >file; udfctl protect --log file'
	again ro
	expect_eq "$(as $ALICE cat file)" text
	expect_error 'Read-only' as $BOB cat file
}

upgrade() {
	local key=(--key-file "$DATA/old/key") acl=system.posix_acl_access

	_drop_keys
	IMAGE=/tmp/folders.img
	cp "$DATA/old/folders.img" "$IMAGE"
	again
	expect_match "$(udfctl key add "${key[@]}" vault 2>&1)" 'format of version 0.1.0'
	expect_silent getfattr -m $acl vault/small
	cd / && umount /mnt
	expect_error '/windows: it needs key' udfctl upgrade "${key[@]}" "$IMAGE"
	udfctl upgrade --passphrase-file "$DATA/old/windows-passphrase" "$IMAGE"
	cp "$DATA/old/small.pack" /tmp/old.pack
	cp /tmp/old.pack /tmp/new.pack
	udfctl upgrade "${key[@]}" /tmp/new.pack
	expect_error differ cmp /tmp/old.pack /tmp/new.pack
	again
	udfctl import "${key[@]}" /tmp/old.pack vault/old
	udfctl import "${key[@]}" /tmp/new.pack new
	udfctl key add --passphrase-file - windows <<<$'caf\xc3\xa9 noir'
	expect_eq "$(cat vault/{small,sub/twin,old} new windows/file | xargs)" "small small small small notepad"
	seq 1500 | cmp - vault/link
	expect_eq "$(getfattr --only-values -n user.note vault/small new)" hellohello
	expect_match "$(getfattr -m $acl vault/small)" $acl
	for file in vault vault/sub/big signed single windows new; do
		expect_match "$(udfctl status $file)" format=2
	done
	sound "${key[@]}"
}

guest() {
	check "a folder has several passphrases, and its key is replaced" folder_passphrases
	check "so has a partition" partition_passphrases
	check "a key that goes takes mappings and cached content along" mappings
	check "moving, protecting and saving leave no plaintext" saving
	check "a write-once medium refuses to make public files private" write_once
	check "mkfs --encrypt erases the device" formatting
	check "a forged name is refused, and can be discarded" forged_names
	check "the owner reads a logged file on a read-only mount" owner_reads_unlogged
	check "a volume and a package of 0.1.0 are upgraded" upgrade
}

run_phase "$@"

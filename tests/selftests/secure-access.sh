#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Secure UDF's access control, access log and licences, with several unprivileged users.
# shellcheck disable=SC2086,SC2119 # user IDs are numbers, and fsck needs no option
. "$(dirname "$0")/lib.sh"
. "$(dirname "$0")/common/secure.sh"

prepare() {
	blank blank.img 4M
	blank tiny.img 600K
	truncate -s 1M plain.img
	mkfs.udf_rs -q plain.img
	make_keys
}

denied() {
	expect_error 'Permission denied' as "$@"
}

# Prints the user, the actions and the name of each record of a log.
logged() {
	udfctl log "$@" | cut -f 3,4,6 | tr '\t\n' ': '
}

permissions() {
	use blank
	as $ALICE sh -ec "printf '#!/bin/sh\necho ran\n' >file; chmod 700 file
		setfacl -m u:$BOB:r,u:$CAROL:w,g:$STAFF:rx file"
	for _ in cached remounted; do
		as $BOB cat file
		denied $BOB sh -c ': >>file'
		denied $BOB sh -c ./file
		as $CAROL sh -c ': >>file'
		denied $CAROL cat file
		expect_eq "$(as 1004:$STAFF sh -c ./file)" ran
		denied 1004:$STAFF truncate -s 0 file
		denied 1004 cat file
		again
	done
	expect_error 'not permitted' as $BOB setfacl -m u:$BOB:rw file
	sound
}

one_truth() {
	local acl=$'user::rw-\nuser:1002:rw-\t#effective:r--\ngroup::r--\nmask::r--\nother::---'

	use blank
	: >file
	setfacl -m u:$BOB:rw file
	chmod 640 file
	again
	expect_eq "$(getfacl -cne file | sed 's/^\(group.*\)\t.*/\1/')" "$acl"
	expect_eq "$(udfctl status file | xargs)" "requires=access-control rule=user::rw-d \
rule=user:1002:rw-d rule=group::r--d rule=mask::r--d rule=other::---d"
	expect_match "$(udfctl status --users file)" "user=$BOB"
	setfacl -b file
	again
	expect_eq "$(udfctl status file)" requires=nothing
	expect_eq "$(stat -c %a file)" 640
	sound
}

deleting() {
	use blank
	as $ALICE sh -ec "touch file other spare; setfacl -m u:$BOB:rw file
		udfctl rule file user:$BOB no-delete; udfctl rule other other: no-delete"
	# The part that POSIX lacks outlives a change of the part that it has.
	as $ALICE setfacl -m u:$BOB:r file
	again
	denied $BOB rm -f file
	denied $BOB mv file moved
	denied $BOB mv -f spare file
	denied $CAROL rm -f other
	denied $BOB udfctl rule file user:$BOB delete
	as $CAROL rm -f file
	as $ALICE rm other
	sound
}

streams() {
	use blank
	as $ALICE sh -ec "touch file; chmod 666 file; setfattr -n user.note -v text file
		udfctl rule --stream note file user:$BOB r; udfctl rule --stream note file other: none"
	again
	expect_eq "$(as $BOB getfattr --only-values -n user.note file)" text
	denied $BOB setfattr -n user.note -v changed file
	denied $BOB setfattr -x user.note file
	denied $CAROL getfattr -n user.note file
	denied $CAROL getfattr -n user.udf_rs.stream/0/note file
	denied $CAROL getfattr -n system.udf_rs.export/0/note file
	as $CAROL setfattr -n user.another -v text file
	sound
}

inheriting() {
	use blank
	as $ALICE sh -ec "mkdir -m 777 folder; setfacl -m d:u:$BOB:rwx,d:o::- folder
		udfctl rule folder default:user:$BOB no-delete
		mkdir folder/inner; echo text >folder/inner/file; mkfifo folder/pipe"
	again
	as $BOB sh -c 'echo more >>folder/inner/file'
	denied $BOB rm -f folder/inner/file
	denied $BOB rm -f folder/pipe
	denied $CAROL ls folder/inner
	expect_match "$(getfacl -cn folder/inner/file)" "user:$BOB:rwx.#effective:rw-"
	sound
}

options() {
	use blank
	as $ALICE sh -ec "echo text >file; chmod 600 file; setfacl -m u:$CAROL:r file"
	again uid=$BOB,mode=0666,uid=forget
	denied $BOB cat file
	touch file
	again
	expect_eq "$(stat -c %u file)" $ALICE
}

logging() {
	use blank
	mkdir -m 777 folder
	udfctl protect --log folder
	as $ALICE sh -ec 'umask 0; echo text >folder/file; setfattr -n user.note -v x folder/file'
	as $BOB cat folder/file
	as $CAROL sh -ec 'truncate -s 1 folder/file; ls folder; mv folder/file folder/new'
	as $ALICE sh -ec 'chmod 600 folder/new; touch folder/gone; rm folder/gone'
	denied $BOB cat folder/new
	again
	expect_eq "$(logged folder/new)" "1001:protect: 1001:write: 1001:write-stream,create-stream:note \
1002:read: 1003:write: 1003:truncate: 1001:write-attributes: "
	expect_match "$(logged folder)" "0:protect: 1001:create:file 1003:read: 1003:rename:file \
1003:rename:new 1001:create:gone 1001:remove:gone $"
	expect_match "$(udfctl log --json -R folder)" '"actions":\["read"\],"path":"folder/new".*"uid":1002'
	sound
}

log_is_not_the_users() {
	local before

	use blank
	as $ALICE sh -ec 'echo text >file; udfctl protect --log=read,write file; cat file'
	before=$(as $ALICE udfctl log file)
	denied $ALICE udfctl unprotect file
	denied $ALICE udfctl protect --log=write file
	denied $ALICE udfctl protect --log=read,write --log-limit 1024 file
	denied $ALICE setfattr -n system.udf_rs.log -v 0x00 file
	denied $BOB udfctl log file
	# This is an attribute like any other, not the stream.
	as $ALICE setfattr -n 'user.*UDF_AccessLog' -v x file
	expect_error 'Invalid' as $ALICE setfattr -n 'user.udf_rs.stream/0/*UDF_AccessLog' -v x file
	udfctl unprotect file
	as $ALICE cat file
	expect_eq "$(udfctl log file)" "$before"
	sound
}

log_limit() {
	use blank
	echo text >file
	udfctl protect --log=read,read-attributes --log-limit 1024 file
	for _ in {1..50}; do
		: <file
	done
	stat file
	again
	expect_eq "$(udfctl log file | wc -l)" $(((1024 - 128) / 44))
	expect_match "$(logged file)" "0:read: 0:read-attributes: "
	sound
}

unloggable() {
	use tiny
	echo text | tee file >spare
	udfctl protect --log file
	expect_error 'No space' dd if=/dev/zero of=filler bs=512
	expect_error 'No space' as $BOB cat file
	rm filler
	as $BOB cat file
	again ro
	take_log >/dev/null
	expect_error 'Read-only' as $BOB cat file
	cat file
	expect_match "$(take_log)" "user 1002 cannot be logged, and is refused.*user 0 cannot be logged"
	expect_eq "$(logged file)" "0:protect: 1002:read: "
}

licence() {
	local header

	printf -v header '%064d0100000001000000%0176d' 0 0
	use blank
	echo text >file
	setfattr -n user.note -v x file
	denied $ALICE setfattr -n system.udf_rs.license -v "0x${header}08000000c0ffee01" file
	setfattr -n system.udf_rs.license -v "0x${header}08000000c0ffee01" file
	expect_error 'not supported' cat file
	again
	expect_eq "$(secure refusals file)" ENOTSUP
	expect_match "$(udfctl status file)" $'license=c0ffee01\nlocked=not supported: the licence scheme'
	denied $ALICE udfctl discard file
	udfctl discard file
	[[ ! -e file ]]
	sound
}

ordinary_volume() {
	use plain
	touch file
	expect_error 'not on a Secure UDF volume' udfctl protect --log file
}

guest() {
	check "read, write and execute are allowed and denied" permissions
	check "getfacl, chmod and the stream agree" one_truth
	check "deleting is allowed and denied" deleting
	check "a stream has rules of its own" streams
	check "rules are inherited" inheriting
	check "mount options do not override rules" options
	check "the log shows who did what" logging
	check "a user cannot change their log" log_is_not_the_users
	check "the log keeps to its limit" log_limit
	check "what cannot be logged is refused" unloggable
	check "a licensed file is shown and refused" licence
	check "an ordinary volume is not protected" ordinary_volume
}

run_phase "$@"

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Volumes with wrong fields and sound tags are mounted, walked and written, and others change
# while they are mounted. LONG=1 tries 5,000 and 200, and SHARD=2/8 the second eighth of those.
# needs: timeout=3600
. "$(dirname "$0")/lib.sh"

# plan VERB COUNT SEED...: deals COUNT mutants to the seeds, and prints this shard's share.
plan() {
	local verb=$1 count=$2 shard=${SHARD:-1/1} index
	shift 2
	local seeds=("$@")

	if ! [[ $shard =~ ^[1-9][0-9]*/[1-9][0-9]*$ ]] || ((${shard%/*} > ${shard#*/})); then
		fail "SHARD=$shard is not like 2/8"
	fi
	for ((index = ${shard%/*} - 1; index < $# && index < count; index += ${shard#*/})); do
		echo "$verb ${seeds[index]} $(stat -c %s "${seeds[index]}") $(seq -s ' ' "$index" $# $((count - 1)))"
	done
}

prepare() {
	local few=(mkfs-{r-1.02-b-512,r-2.60-b-512-metadata-shared-space-unalloctable-open,m-cdrw}.img
		mkfs-{r-2.50-b-512-metadata-duplicate,vat-b-512,pow,m-worm-open}.img
		secure-{aes,log}.img iso-{zisofs,relocated,sections}.img)

	mutant seeds seeds
	cd seeds
	if [[ ${LONG:-} == 1 ]]; then
		plan mount 5000 {mkfs,secure,iso,mastered,disc}-*.img ecma-{files,file-sets,strategies}.img \
			udf-{plain,names,damaged,attribute-file,sessions,sparable,two-partitions,vat}.img
		plan race 200 {mkfs,secure,iso}-*.img
	else
		plan mount 48 "${few[@]}"
		plan race 6 "${few[@]:0:4}" secure-aes.img iso-zisofs.img
	fi >../plan
	# The shared folder does not tell the guest where the holes are.
	cut -d ' ' -f 2 ../plan | sort -u | tar --sparse -cf ../seeds.tar -T - key
	rm -r "$PWD"
}

# try VERB: fails if the kernel complains or hangs, or if too few mutants get anywhere.
try() {
	local verb seed size numbers tally tried=0 mounted=0 written=0 files=0

	tar -xf "$DATA/seeds.tar"
	udfctl key new --key-file key >/dev/null
	# This stops the message for each later use.
	echo 4 >/proc/sys/vm/drop_caches
	while read -r verb seed size numbers; do
		[[ $verb == "$1" ]] || continue
		read -ra numbers <<<"$numbers"
		truncate -s "$size" volume
		attach volume
		tally=$(mutant "$verb" "$seed" "$LOOP" volume "${numbers[@]}" 2>log) || fail "$(tail -n 3 log)"
		losetup -d "$LOOP"
		read -ra tally <<<"$tally"
		((tried += ${#numbers[@]}, mounted += tally[0], written += tally[1], files += tally[2], 1))
	done <"$DATA/plan"
	echo "# $1: $tried volumes, $mounted mounted, $written written, $files files read" >>"$DATA/tally"
	((mounted > tried / 2 && written > tried / 5 && files > mounted)) || fail "$(<"$DATA/tally")"
}

guest() {
	check "mutated volumes" try mount
	check "volumes that change while they are mounted" try race
	[[ ! -e $DATA/tally ]] || cat "$DATA/tally"
}

run_phase "$@"

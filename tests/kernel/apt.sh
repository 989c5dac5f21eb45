# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154
#
# Packages of other Debian suites, from the machine's own mirror. apt gets a private
# state, so the host's sources and packages stay as they are. Source it after env.sh.

codename() {
	sed -n 's/^VERSION_CODENAME=//p' /etc/os-release
}

new_apt_state() {
	apt_state=$1
	mkdir -p "$apt_state"/{empty,lists/partial,cache/archives/partial}
	: >"$apt_state/status"
}

# open_suites DIRECTORY SUITE...: makes suite_apt serve those suites, with its state in DIRECTORY.
open_suites() {
	local mirror suite

	# shellcheck disable=SC2016 # apt expands these
	mirror=$(apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)' |
		awk -v release="$(codename)" '!found && ($1 == release || $1 ~ /^(old)*stable$/) &&
			(found = $2 ~ /debian/) { print $2 }')
	[[ $mirror ]] || die "apt's sources name no Debian mirror"
	new_apt_state "$1"
	apt_sources=(-o Dir::Etc::sourcelist="$1/sources.list" -o Dir::Etc::sourceparts="$1/empty")
	for suite in "${@:2}"; do
		echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main"
	done >"$apt_state/sources.list"
	suite_apt update --error-on=any
}

# open_own_suites DIRECTORY: the same for the suites that the host uses.
open_own_suites() {
	new_apt_state "$1"
	apt_sources=()
	suite_apt update
}

# apt-get for the open suites, on a system of the guest's architecture that has nothing installed.
suite_apt() {
	apt-get "${apt_sources[@]}" -o APT::Architecture="$arch" -o APT::Architectures="$arch" \
		-o Dir::State::lists="$apt_state/lists" \
		-o Dir::State::status="$apt_state/status" -o Dir::Cache="$apt_state/cache" \
		-o APT::Sandbox::User="$(id -un)" -o Acquire::Retries=3 "$@"
}

# unpack_with_dependencies ROOT PACKAGE...: unpacks them, and runs none of their scripts.
unpack_with_dependencies() {
	local package

	suite_apt clean
	suite_apt install --yes --download-only --no-install-recommends "${@:2}"
	for package in "$apt_state"/cache/archives/*.deb; do
		dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$1"
	done
	suite_apt clean
}

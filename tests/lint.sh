#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# `make lint`: runs every checker, and fails if any of them does.
# T=name runs one of: rustfmt imports clippy module shellcheck python docs.
set -euo pipefail
# shellcheck source=tests/kernel/env.sh
. "$(dirname "$0")/kernel/env.sh"
cd "$top"
unset MAKEFLAGS

requirements=$top/tests/lint-requirements.txt
venv=$cache/lint-$(sha256sum <"$requirements" | cut -c -12)

install_python_tools() (
	lock "$cache/lint.lock"
	[[ ! -e $venv/complete ]] || return 0
	say "installing the Python checkers in $venv"
	python3 -m venv --clear "$venv" &&
		"$venv/bin/pip" install --quiet --requirement "$requirements" &&
		touch "$venv/complete"
)

sources() {
	find . \( -name target -o -name .git \) -prune -o -type f "$@"
}

lint_rustfmt() {
	rustfmt --check --edition 2021 rust_udf.rs && cargo fmt --all --check
}

lint_imports() {
	python3 tests/lint_imports.py .
}

lint_clippy() {
	cargo clippy --workspace --all-targets --features udf-fuzz/libfuzzer -- -D warnings
}

lint_module() {
	CLIPPY=1 tests/kernel/build-module.sh
}

lint_shellcheck() {
	{
		sources -name '*.sh' -print
		sources ! -name '*.*' -exec grep -IlE '^#!.*[/ ](ba)?sh$' {} +
	} | xargs -d '\n' shellcheck --external-sources --source-path=SCRIPTDIR
}

lint_python() {
	install_python_tools &&
		"$venv/bin/ruff" check --no-cache &&
		"$venv/bin/ruff" format --no-cache --diff --quiet &&
		sources -name '*.py' -print | MYPYPATH=tests xargs -d '\n' "$venv/bin/mypy" --strict \
			--explicit-package-bases --cache-dir target/mypy
}

# groff has no warning about udf_rs(5), and the page names every option that the driver takes.
lint_manual_page() {
	local page=Documentation/filesystems/udf_rs/udf_rs.5 warnings options option

	warnings=$(groff -man -ww -z "$page" 2>&1) || return
	[[ -z $warnings ]] || { say "$warnings" && return 1; }
	options=$(grep -oP '^    \(c"\K\w+' fs/vfs/options.rs) || return
	for option in $options; do
		grep -qE "^\.B.*\b$option\b" "$page" || { say "$page lacks $option" && return 1; }
	done
}

lint_docs() {
	install_python_tools &&
		"$venv/bin/sphinx-build" --quiet --fresh-env --fail-on-warning Documentation target/html &&
		lint_manual_page
}

tests/kernel/setup.sh >/dev/null
failed=()
for name in ${T:-rustfmt imports clippy module shellcheck python docs}; do
	say "lint: $name"
	"lint_$name" || failed+=("$name")
done
((${#failed[@]} == 0)) || die "lint failed: ${failed[*]}"

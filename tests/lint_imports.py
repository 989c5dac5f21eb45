# SPDX-License-Identifier: GPL-2.0

"""Checks the direction of imports. The argument is the root of the source tree."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

# The path of a module or an item, from the root of its crate.
Name = tuple[str, ...]

# A layer imports only those before it.
LAYERS = ("format", "common", "device", "volume", "tree", "iso9660", "secure", "vfs")
TREE_LAYERS = ("node", "data", "dir", "xattr", "commit", "ops")
# State of higher layers that lives under a node's lock.
KEPT_BY_NODES = ("Protector", "Directory")

TOOLS = Path("tools/udf-rs-tools/src")
NOT_CODE = re.compile(r"""//[^\n]*|'(?:\\.|[^\\'])'|"(?:\\.|[^\\"])*\"""", re.DOTALL)
PATH_START = re.compile(r"(?<![\w:])(?<!pub\(in )(?:crate|super)::")
TOKEN = re.compile(r"\s*(\w+|::|\S)")


def code_of(file: Path) -> str:
    """The text of `file` without comments and literals, on the same lines."""
    return NOT_CODE.sub(lambda found: "\n" * found[0].count("\n"), file.read_text())


def paths_at(code: str, position: int) -> Iterator[Name]:
    """The paths that start at `position`: several if there are braces."""
    prefixes: list[Name] = []
    path: Name = ()
    previous = "::"
    for match in TOKEN.finditer(code, position):
        token = match[1]
        if token == "{" and previous == "::":
            prefixes.append(path)
        elif token in ",}" and prefixes:
            if previous not in ",}":
                yield path
            path = prefixes[-1] if token == "," else prefixes.pop()
            if not prefixes:
                return
        elif token != "::" and previous in ("::", "{", ","):
            path += (token,)
        elif token != "::" and not prefixes:
            yield path
            return
        previous = token


def imports(module: Name, code: str) -> Iterator[tuple[int, Name]]:
    """What `module` names through `crate` or `super`, with the position of each."""
    for start in PATH_START.finditer(code):
        for path in paths_at(code, start.start()):
            name = module
            for part in path:
                name = () if part == "crate" else name[:-1] if part == "super" else (*name, part)
            yield start.start(), name


def module_of(file: Path, root: Path) -> Name:
    parts = file.relative_to(root).with_suffix("").parts
    return parts[:-1] if parts[-1] == "mod" else parts


def is_upward(order: Name, user: Name, used: Name) -> bool:
    """Whether the first part of `used` comes after that of `user`."""
    ranks = [order.index(name[0]) for name in (user, used) if name and name[0] in order]
    return len(ranks) == 2 and ranks[0] < ranks[1]


def objection(user: Name, used: Name) -> str | None:
    """The rule that the module `user` of `fs/` breaks by naming `used`."""
    if used[0] == "vfs" and user[0] != "vfs":
        return "nothing imports vfs"
    if user[0] == "linux":
        is_allowed = used[0] not in LAYERS or user[:2] == ("linux", "env")
        return None if is_allowed else "in linux, only env imports the core"
    if used[0] == "linux" and user[0] != "vfs":
        return "the core reaches the kernel only through env"
    if {user[0], used[0]} == {"tree", "iso9660"}:
        return "tree and iso9660 do not import each other"
    is_in_tree = user[0] == used[0] == "tree" and used[-1] not in KEPT_BY_NODES
    if is_upward(LAYERS, user, used) or is_in_tree and is_upward(TREE_LAYERS, user[1:], used[1:]):
        return "a layer imports only those that it is built on"
    return None


def tree_exports(root: Path) -> dict[Name, Name]:
    """Where the items are that `tree/mod.rs` lends its name to."""
    code = code_of(root / "fs/tree/mod.rs")
    uses = re.finditer(rf"\buse (?:self::)?(?=(?:{'|'.join(TREE_LAYERS)})::)", code)
    paths = [path for use in uses for path in paths_at(code, use.end())]
    return {("tree", path[-1]): ("tree", *path) for path in paths}


def violations(root: Path) -> Iterator[tuple[Path, int, str]]:
    """Each broken rule, with its file and its position in the code."""
    exports = tree_exports(root)
    for file in sorted((root / "fs").rglob("*.rs")):
        module = module_of(file, root / "fs")
        code = code_of(file)
        for position, name in imports(module, code):
            if name and (rule := objection(module, exports.get(name[:2], name))):
                yield file, position, f"{'::'.join(name)}: {rule}"
        if module[0] == "tree" and module[1:2] not in ((), ("ops",)):
            for found in re.finditer(r"\bTree\b", code):
                yield file, found.start(), "only mod.rs and ops/ name Tree"
    for file in sorted((root / TOOLS / "udfctl").rglob("*.rs")):
        for position, name in imports(module_of(file, root / TOOLS), code_of(file)):
            if name[:1] == ("fsck",):
                yield file, position, f"{'::'.join(name)}: udfctl does not import fsck"


def main() -> int:
    found = list(violations(Path(sys.argv[1])))
    for file, position, message in found:
        line = code_of(file).count("\n", 0, position) + 1
        print(f"{file}:{line}: {message}", file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())

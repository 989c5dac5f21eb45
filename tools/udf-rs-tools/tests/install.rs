// SPDX-License-Identifier: GPL-2.0
//! `make install`, and the manual pages and completions that it makes.

use crate::support::Scratch;

#[test]
fn programs_pages_and_completions_are_installed() {
    let scratch = Scratch::new();
    let top = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
    scratch.ok(&format!(
        r#"MAKEFLAGS= make -C '{top}' install TOOLS=keep DESTDIR="$PWD/a b" PREFIX=/opt; mv 'a b/opt' ."#
    ));
    let render = "groff -man -ww -Tascii -P-cbou -rLL=999n opt/share/man/man5/udf_rs.5";
    assert_eq!(scratch.expect(render, 0, "errors=remount-ro").err, "");
    scratch.ok("grep '\"/opt/bin/udfctl probe ' opt/lib/udev/rules.d/61-udf_rs.rules");
    for (program, page_has, typed, completed) in [
        (
            "sbin/mkfs.udf_rs",
            "SOURCE_DATE_EPOCH",
            "--media-t",
            "--media-type\n",
        ),
        (
            "sbin/fsck.udf_rs",
            "errors were corrected",
            "--js",
            "--json\n",
        ),
        ("bin/udfctl", "--preserve", "extr", "extract\n"),
    ] {
        let (_, name) = program.split_once('/').unwrap();
        scratch.expect(&format!("opt/{program} --version"), 0, name);
        let render =
            format!("groff -man -ww -Tascii -P-cbou -rLL=999n opt/share/man/man8/{name}.8");
        assert_eq!(scratch.expect(&render, 0, page_has).err, "");
        let complete = format!(
            ". opt/share/bash-completion/completions/{name}
             function=$(complete -p {name} | sed 's/.*-F //; s/ .*//')
             COMP_WORDS=({name} {typed}) COMP_CWORD=1; $function {name} {typed} {name}
             echo ${{COMPREPLY[*]}}"
        );
        assert_eq!(scratch.ok(&complete), completed);
        scratch.ok(&format!(
            "grep '^#compdef {name}' opt/share/zsh/site-functions/_{name}
             grep '^complete -c {name}' opt/share/fish/vendor_completions.d/{name}.fish"
        ));
    }
}

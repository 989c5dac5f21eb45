// SPDX-License-Identifier: GPL-2.0

//! Choosing the files, `--readable`, `--fit` and standard output.

use super::attributes::layouts;
use crate::support::Scratch;

fn sample() -> Scratch {
    let scratch = Scratch::new();
    for name in [
        "a.jpg",
        "a.jpg~",
        "b[1]",
        "tmp/x",
        "sub/tmp",
        "sub/é b.jpg",
        "sub/in/c.jpg",
    ] {
        scratch.write(&format!("src/{name}"), name);
    }
    scratch.write("other/a.jpg", "grafted");
    scratch.write("other/sub/d", "d");
    scratch
}

/// The regular files of the volume that `options` give, as 7-Zip extracts them to `out`.
#[track_caller]
fn files(scratch: &Scratch, options: &str) -> String {
    let out = scratch.ok(&format!(
        "rm -rf v.img out; mkfs.udf_rs -q {options} v.img; fsck.udf_rs -n v.img >log
         udfctl verify -q v.img; 7zz x -oout v.img >log; find out -type f -printf '%P\\n' | sort"
    ));
    Vec::from_iter(out.lines()).join(",")
}

#[test]
fn exclusions() {
    let scratch = sample();
    scratch.write("list", "\u{feff}# a comment\r\n\r\n*.jpg*\r\nb[1]\r\n");
    for (options, expected) in [
        ("--exclude '*.jpg' --exclude tmp", "a.jpg~,b[1]"),
        ("--exclude-from list", "sub/tmp,tmp/x"),
        ("--exclude-from list --exclude tmp/", "sub/tmp"),
        ("--exclude-from list --exclude /tmp", "sub/tmp"),
        ("--exclude-from list --exclude ./sub/tmp", "tmp/x"),
        ("--exclude-from list --exclude src/sub", "tmp/x"),
        ("--exclude-from list --exclude \"$PWD/src/sub/\"", "tmp/x"),
        (
            "--exclude '**/*.jpg' --exclude '*/tmp'",
            "a.jpg~,b[1],tmp/x",
        ),
    ] {
        assert_eq!(
            files(&scratch, &format!("--from src {options}")),
            expected,
            "{options}"
        );
    }
    // What is left out need not be fit for the volume.
    scratch.ok("touch src/$'bad\\xff'; mkfs.udf_rs -n --from src --exclude 'bad*' w.img");
    let typo = "mkfs.udf_rs -n --from other --exclude secert w.img";
    scratch.expect(typo, 0, "nothing matches the pattern 'secert'");
    scratch.expect(
        "mkfs.udf_rs --from other --exclude 'a[' w.img",
        1,
        "'a[' is wrong",
    );
    scratch.expect(
        "mkfs.udf_rs --from other --exclude-from no w.img",
        1,
        "no: No such",
    );
}

#[test]
fn a_list_gives_the_same_however_it_is_saved() {
    let scratch = sample();
    scratch.write("clean", "a.jpg\nsub/é b.jpg\nsub/in\n");
    for make in [
        "cat clean",
        r"printf '\xef\xbb\xbf'; sed 's/$/\r/' clean",
        r"sed 's/$/\r/' clean | iconv -t UTF-16",
        r"tr '\n' '\r' <clean",
        r"sed 's,^,./,; s,in$,in/,; G' clean clean | head -c -2",
        r"sed 's/$/ \n\t/' clean",
        "find src -name '*.jpg' -print0",
        "find \"$PWD/src\" -name '*.jpg'",
    ] {
        scratch.ok(&format!("({make}) >list"));
        let found = files(&scratch, "--from src/ --files-from - <list");
        assert_eq!(found, "a.jpg,sub/in/c.jpg,sub/é b.jpg", "{make}");
    }
    scratch.ok("ln -s sub src/link");
    for (list, text) in [
        (r"a.jpg\nnone", "line 2: 'none': src/none: No such"),
        ("../other", "must not have .."),
        ("/etc", "it is not in src"),
        ("link/tmp", "src/link is a link"),
        (r"sub/\xe9 b.jpg", "line 1: it is not UTF-8"),
        (r"\n", "names no file"),
    ] {
        let script = format!("printf '{list}' | mkfs.udf_rs --from src --files-from - w.img");
        scratch.expect(&script, 1, text);
        assert!(!scratch.path("w.img").exists());
    }
}

#[test]
fn grafts() {
    let scratch = sample();
    scratch.ok("ln -s other/sub/d link");
    for (options, expected) in [
        ("--graft x/y/z=link --graft x/=other/a.jpg", "x/a.jpg,x/y/z"),
        ("--graft /=link --graft 'a\\=b=other/sub'", "a=b/d,link"),
        (
            "--graft x/y=link --graft x=other --exclude '*.jpg'",
            "x/sub/d,x/y",
        ),
        ("--iso-only --graft x/=other/sub/", "x/d"),
        (
            "--from src --exclude '*[]pg~]' --exclude in --graft sub/e=link",
            "sub/e",
        ),
        (
            "--from src/sub --graft in=other --graft /=other",
            "a.jpg,in/a.jpg,in/c.jpg,in/sub/d,sub/d,tmp,é b.jpg",
        ),
    ] {
        assert_eq!(files(&scratch, options), expected, "{options}");
    }
    files(&scratch, "--from src --graft a.jpg=other/a.jpg");
    assert_eq!(scratch.read("out/a.jpg"), b"grafted");
    for (graft, status, text) in [
        ("other", 2, "PATH=SOURCE"),
        ("../x=other", 2, "must not have .."),
        ("x=none", 1, "none: No such"),
        ("sub=link", 1, "/sub would be both a file and a directory"),
        ("a.jpg/x=link", 1, "/a.jpg would be both"),
    ] {
        scratch.expect(
            &format!("mkfs.udf_rs --from src --graft {graft} w.img"),
            status,
            text,
        );
    }
    // What makes a film is what the volume gets.
    scratch.expect(
        "mkfs.udf_rs -n -m bd-r --graft BDMV=other w.img",
        0,
        "layout=read-only",
    );
    scratch.ok("mkdir src/BDMV");
    scratch.expect(
        "mkfs.udf_rs -n -m bd-r --from src --exclude BDMV w.img",
        0,
        "layout=VAT",
    );
}

#[test]
fn readable_gives_what_genisoimage_does() {
    let scratch = sample();
    scratch.ok(
        "cd src; chmod 600 a.jpg; chmod 4700 sub/tmp; chmod 1700 tmp .; setfacl -m u:7:- a.jpg~; cd ..
         mkfs.udf_rs --readable --bridge --from src v.img; genisoimage -quiet -r -o theirs.img src",
    );
    let list = |volume| {
        scratch.ok(&format!(
            "udfctl ls -lR {volume} | awk '{{ print $1, $2, $3, $6 }}'"
        ))
    };
    let expected = list("theirs.img");
    assert!(expected.contains("-r-xr-xr-x 0 0 /sub/tmp"), "{expected}");
    assert_eq!(list("v.img"), expected);
    assert_eq!(list("--format iso9660 v.img"), expected);
}

#[test]
fn fit_is_checked_before_anything_is_written() {
    let scratch = sample();
    let size = scratch.json("mkfs.udf_rs --json -n --from src v.img")["size"].as_u64();
    let size = size.unwrap();
    scratch.ok(&format!(
        "mkfs.udf_rs --fit {size} --from src v.img; cp v.img old"
    ));
    let tight = format!("mkfs.udf_rs -f --fit {} --from src v.img", size - 1);
    scratch.expect(&tight, 1, "which is 1 B more");
    scratch.ok("cmp v.img old; truncate -s 5G src/large");
    for (medium, status, text) in [
        ("cd", 1, "does not fit cd"),
        ("DVD+R", 1, "does not fit DVD+R"),
        ("5.3GB", 1, "more than 5300000000"),
        ("5.3GiB", 0, "blocksize=512"),
        ("dvd-dl", 0, "blocksize=2048"),
        ("bd-r", 0, "layout=VAT"),
        ("floppy", 2, "dvd-dl"),
    ] {
        let script = format!("mkfs.udf_rs -n --no-holes --fit {medium} --from src w.img");
        scratch.expect(&script, status, text);
    }
}

#[test]
fn standard_output_gets_the_same_image() {
    let scratch = Scratch::with_sample();
    let sized = ["--iso-only", "-m cdr 2000", "3000"].map(String::from);
    for options in layouts().chain(sized) {
        scratch.ok(&format!(
            "rm -f v.img; export SOURCE_DATE_EPOCH=0; mkfs.udf_rs --from src v.img {options}
             mkfs.udf_rs --from src - {options} | cmp - v.img"
        ));
    }
    scratch.ok(
        "mkfs.udf_rs --from src - >src/v.img; mv src/v.img .; udfctl verify --against src v.img",
    );
    scratch.expect(
        "script -qec 'mkfs.udf_rs --from src -' /dev/null",
        1,
        "is a terminal",
    );
    scratch.expect("mkfs.udf_rs --from src - >/dev/full", 1, "No space left");
    assert!(!scratch.path("-").exists());
}

/// The pipe holds mkfs back between its two readings.
#[test]
fn a_file_that_changes_between_the_readings_fails_the_run() {
    let scratch = Scratch::new();
    let script = "mkdir src; yes | head -c 4M >src/a || :; echo old >src/b
        mkfs.udf_rs -m dvd --from src - | { head -c 1 >first; echo new >src/b; cat >rest; }";
    scratch.expect(script, 1, "src/b: the file changed while");
}

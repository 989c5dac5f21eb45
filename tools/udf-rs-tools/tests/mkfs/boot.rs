// SPDX-License-Identifier: GPL-2.0

//! El Torito and `--hybrid`, as other programs see them. The selftest `tools-boot` boots them.

use crate::support::Scratch;

const BOTH: &str = "--boot-bios isolinux.bin --boot-efi src/efi.img";

fn sample() -> Scratch {
    let scratch = Scratch::with_sample();
    scratch.ok("cp /usr/lib/ISOLINUX/isolinux.bin src; mformat -C -T 4000 -i src/efi.img ::");
    scratch
}

fn report(scratch: &Scratch, options: &str) -> String {
    scratch.ok(&format!(
        "rm -f v.img; mkfs.udf_rs -q --from src {options} v.img
         xorriso -abort_on WARNING -indev stdio:v.img -report_el_torito plain -report_system_area plain | tr -s ' '"
    ))
}

#[test]
fn xorriso_finds_the_entries() {
    let scratch = sample();
    for form in [
        "",
        "--hybrid",
        "--hybrid --iso-only",
        "--boot-image src/tiny",
    ] {
        let shown = report(&scratch, &format!("{BOTH} {form}"));
        let mut lines = vec![
            "1 BIOS y none 0x0000 0x00 4 ",
            "1 /isolinux.bin",
            "1 boot-info-table",
            "2 UEFI y none 0x0000 0x00 4000 ",
            "2 /efi.img",
        ];
        if form.starts_with("--hybrid") {
            lines.extend([
                "1 0x80 0x00 0 ",
                "2 0x00 0xef ",
                "partition path : 2 /efi.img",
            ]);
        }
        assert!(lines.iter().all(|it| shown.contains(it)), "{form}: {shown}");
        assert_eq!(
            scratch.ok("fsck.udf_rs -n v.img").lines().count(),
            1,
            "{form}"
        );
        scratch.expect("udfctl verify --against src v.img", 0, "52 verified");
        let kind = if form.ends_with("only") {
            "iso9660"
        } else {
            "udf"
        };
        assert_eq!(
            scratch.facts("blkid -p -o export v.img")["TYPE"],
            kind,
            "{form}"
        );
        scratch.ok("7zz t v.img; cmp src/isolinux.bin /usr/lib/ISOLINUX/isolinux.bin");
    }
    assert!(report(&scratch, "--boot-efi /efi.img").contains("1 UEFI y none"));
}

#[test]
fn a_program_without_room_for_a_table_is_left_as_it_is() {
    let scratch = sample();
    scratch.ok("head -c 4096 src/alpha >src/plain; truncate -s 1440K src/floppy; truncate -s 33M src/efi.img");
    for (options, line) in [
        ("--boot-bios plain", "BIOS y none 0x0000 0x00 8 "),
        ("--boot-bios floppy", "BIOS y fd1.4 0x0000 0x00 1 "),
        ("--boot-efi efi.img", "UEFI y none 0x0000 0x00 0 "),
    ] {
        let shown = report(&scratch, options);
        assert!(shown.contains(line), "{shown}");
        scratch.assert_reads_back("udfctl extract v.img out");
    }
}

#[test]
fn what_cannot_boot_is_refused() {
    let scratch = sample();
    scratch.ok("cd src; : >empty; echo MZ >a.efi; truncate -s 1440K floppy");
    for (options, status, text) in [
        (
            "--boot-bios none",
            1,
            "--boot-bios none: the volume has no such file",
        ),
        (
            "--boot-bios isolinux.bin --exclude '*.bin'",
            1,
            "no such file",
        ),
        ("--boot-bios docs", 1, "not a regular file"),
        ("--boot-bios empty", 1, "is empty"),
        ("--boot-bios floppy --hybrid", 1, "leave out --hybrid"),
        ("--boot-efi a.efi", 1, "it is an EFI program"),
        ("--boot-efi alpha", 1, "not the image of a FAT"),
        (
            "--boot-efi efi.img --vat",
            1,
            "a bootable volume cannot be combined",
        ),
        ("--hybrid", 2, "--boot-bios"),
    ] {
        scratch.expect(
            &format!("mkfs.udf_rs --from src {options} v.img"),
            status,
            text,
        );
        assert!(!scratch.path("v.img").exists());
    }
    let unknown = "mkfs.udf_rs --from src --boot-bios alpha --hybrid v.img";
    scratch.expect(unknown, 0, "neither ISOLINUX nor GRUB");
}

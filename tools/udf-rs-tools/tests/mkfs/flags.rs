// SPDX-License-Identifier: GPL-2.0

//! The flags that mkudffs also has, and boot descriptors.

use crate::support::surgery::Image;
use crate::support::{content, Scratch};
use udf_core::format::volume::Boot;

#[test]
fn flags_mean_what_they_mean_to_mkudffs() {
    let scratch = Scratch::new();
    for flags in [
        "",
        "--label=Größe_日本",
        "--label=a_label_that_is_too_long_for_the_volume_identifier",
        "--lvid=L --vid=V --vsid=S --fsid=F --owner=O --organization=G --contact=C",
        "--blocksize=4096 --udfrev=0x0150",
        "-b 1024 -r 1.02",
        "--uid=1234 --gid=56 --mode=0750",
        "--uid=-1 --gid=-1",
        "--read-only",
        "--media-type=dvdrw --udfrev=2.01 --spartable=3 --packetlen=16",
        "--blocksize=2048 --spartable --packetlen=8",
        "--media-type=cdr --vat --minblocks=320",
        "--media-type=dvdram --udfrev=2.01",
    ] {
        let [theirs, ours] = ["mkudffs", "mkfs.udf_rs"].map(|program| {
            let common = "--new-file --uuid=0123456789abcdef v.img 9000";
            scratch.ok(&format!("rm -f v.img; {program} {flags} {common}"));
            let mut facts = scratch.facts("udfinfo v.img");
            let keys = "label uuid lvid vid vsid fsid owner organization contact blocksize blocks \
                        udfrev udfwriterev accesstype softwriteprotect hardwriteprotect numdirs";
            facts.retain(|key, _| keys.split(' ').any(|wanted| wanted == key));
            let bytes = scratch.read("v.img");
            let block = facts["blocksize"].parse().unwrap();
            let image = Image { bytes, block };
            let root = image.parts(image.entries("/")[0]).entry;
            let info = scratch.json("udfctl info --json v.img");
            let kinds = [0, 1].map(|index| info["partitions"][index]["kind"].clone());
            let packet = info["partitions"][0]["packet"].clone();
            let tables = image.find(udf_core::format::tag::id::SPARING_TABLE).len();
            (
                facts,
                root.uid,
                root.gid,
                root.mode(),
                kinds,
                packet,
                tables,
            )
        });
        assert_eq!(ours, theirs, "{flags}");
    }
}

#[test]
fn the_boot_area() {
    let scratch = Scratch::new();
    let old = content("old", 4 << 20);
    let format = |fill| {
        scratch.write("v.img", &old);
        scratch.ok(&format!(
            "mkfs.udf_rs -f --bootarea={fill} v.img; fsck.udf_rs -n v.img"
        ));
        scratch.read("v.img")[..32768].to_vec()
    };
    assert!(format("preserve") == old[..32768]);
    assert!(format("erase") == [0; 32768]);
    let ours = format("mbr");
    scratch.ok("mkudffs --new-file --bootarea=mbr theirs.img 8192");
    // The type and the sectors. An image has no true cylinders or heads.
    let [ours, theirs] =
        [ours, scratch.read("theirs.img")].map(|it| (it[450], it[454..512].to_vec()));
    assert_eq!(ours, theirs);
}

#[test]
fn a_boot_descriptor_is_written_shown_and_checked() {
    let scratch = Scratch::with_sample();
    let loader = content("loader", 5000);
    scratch.write("loader", &loader);
    for options in ["", "-b 4096", "--bridge"] {
        let boot =
            "--boot-image loader --boot-architecture x86 --boot-id '*Loader' --boot-load 0x7c00";
        let mut image = Image::make(&scratch, &format!("{options} {boot}"));
        scratch.expect("fsck.udf_rs -n v.img; blkid -p v.img", 0, r#"TYPE="udf""#);
        let boot = &scratch.json("udfctl info --json v.img")["boot"][0];
        let fields = ["architecture", "id", "load", "start"].map(|key| &boot[key]);
        assert_eq!(fields, ["x86", "*Loader", "0x7c00", "0x7c00"]);
        assert_eq!(boot["bytes"], 5000);
        let start = boot["sector"].as_u64().unwrap() as usize * image.block;
        assert!(image.bytes[start..].starts_with(&loader));

        let at = image
            .bytes
            .windows(6)
            .position(|it| it == b"\0BOOT2")
            .unwrap();
        image.bytes[at + std::mem::offset_of!(Boot, len) + 3] = 0x7f;
        scratch.write("v.img", image.bytes);
        scratch.expect("fsck.udf_rs -n v.img", 4, "[boot, 2/9.4.7]");
    }
}

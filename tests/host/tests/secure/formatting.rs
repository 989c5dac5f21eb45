// SPDX-License-Identifier: GPL-2.0

//! What mkfs makes and refuses for Secure UDF.

use clap::Parser;
use udf_core::format::error::{Error, Refusal};
use udf_core::volume::partition::keys::Key;
use udf_host_tests::writing::workload::Workload;
use udf_host_tests::writing::{Disk, Mount};
use udf_rs_tools::mkfs;
use udf_rs_tools::secure::keys::UserKey;

#[test]
fn layouts_that_do_not_go_with_it_are_refused() {
    let folder = tempfile::tempdir().unwrap();
    let image = folder.path().join("image");
    let from = folder.path().display();
    for (options, reason) in [
        ("--encrypt --vat", "forbids a secure partition"),
        ("--encrypt --spartable", "forbids a secure partition"),
        ("--encrypt -m cdrw", "forbids a secure partition"),
        ("--encrypt -m worm", "overwritable or read-only"),
        (&format!("--encrypt --bridge --from {from}"), "bridge"),
        ("--encrypt=des", "needs --force-des"),
        ("--secure -r 1.50", "defined for UDF 2.01"),
        ("--secure -r 2.50", "defined for UDF 2.01"),
        ("--secure --ask-passphrase", "only needed with --encrypt"),
    ] {
        let fixed = ["mkfs.udf_rs", image.to_str().unwrap(), "4096"];
        let parsed = mkfs::Options::parse_from(fixed.into_iter().chain(options.split(' ')));
        let error = format!("{:#}", mkfs::run(&parsed).err().unwrap());
        assert!(
            error.contains(reason) && !image.exists(),
            "{options}: {error}"
        );
    }
}

/// The key is what Argon2's reference program derives, so a change of the cost would show.
#[test]
fn a_passphrase_opens_an_encrypted_partition() {
    let halves = [
        0x2f56f5363a695288ff28810e46ad69a1u128,
        0xfe3068bc6494cd26a8a673b7d9c2b0a2,
    ];
    let bytes: [u8; 32] = halves.map(u128::to_be_bytes).concat().try_into().unwrap();
    let id = Key::new(&bytes).id(*b"0123456789abcdef");
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "correct horse\n").unwrap();
    let path = file.path().display();
    let disk = Disk::format(
        &format!("--encrypt --key {id} --passphrase-file {path}"),
        8 << 20,
    );
    assert!(matches!(
        Mount::new(&disk).err(),
        Some(Error::Protected(Refusal::NoKey, _))
    ));

    let _key = UserKey {
        id,
        bytes: bytes.into(),
    }
    .lend();
    let mount = Mount::new(&disk).unwrap();
    let mut work = Workload::new(&mount, 1);
    (0..300).for_each(|_| _ = work.step(&mount).unwrap());
    work.close_all(&mount);
    mount.unmount().unwrap();
    work.model.assert_matches(&Mount::read_only(&disk).unwrap());
    disk.assert_clean();
    assert!(!disk.image().windows(20).any(|name| name == [b'n'; 20]));
}

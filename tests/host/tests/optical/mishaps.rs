// SPDX-License-Identifier: GPL-2.0

//! Resets, failing links and busy drives.

use super::*;
use std::sync::atomic::Ordering::Relaxed;
use udf_core::device::mmc::{Data, Drive, Outcome, Sense, Transport};
use udf_core::env::kill_at;
use udf_core::format::error::Result;
use udf_core::tree::Writeback;
use udf_test_drive::Mishap;

const READ: u8 = 0x28;
const WRITE: u8 = 0x2a;
const FLUSH: u8 = 0x35;

/// One for each way of recording. `LONG=1` takes every kind.
fn discs() -> &'static [&'static str] {
    const ALL: &[&str] = &[
        "cd-r",
        "dvd+r",
        "bd-r --pow",
        "dvd+rw",
        "dvd-r",
        "bd-r",
        "cd-rw",
        "dvd-rw",
        "dvd-ram",
        "bd-re",
    ];
    if std::env::var("LONG").is_ok_and(|long| long == "1") {
        ALL
    } else {
        &ALL[..4]
    }
}

fn is_rewritable(disc: &str) -> bool {
    disc.contains("rw") || disc.contains("ram") || disc.contains("-re")
}

fn content(name: &str, len: usize) -> Vec<u8> {
    counting(name.bytes().map(u32::from).sum(), len)
}

/// The files that a recording adds, each of which it syncs.
type Files = &'static [(&'static str, usize)];

const OLD_LEN: usize = 70_000;

fn disc_with_old_file(disc: &str, sectors: u32) -> Rig {
    let rig = Rig::formatted(disc, sectors);
    rig.add("old", &content("old", OLD_LEN));
    rig
}

/// Mounts, adds `files` with a read between writing each and syncing it, and unmounts.
fn record(rig: &Rig, files: Files, synced: &mut usize) -> Result<()> {
    let mount = Mount::on_device(rig.try_disc()?)?;
    mount.start_writing()?;
    for &(name, len) in files {
        mount.put(name, &content(name, len))?;
        Writeback::write_back(&mount)?;
        assert!(mount.get("old")? == content("old", OLD_LEN));
        mount.sync()?;
        *synced += 1;
    }
    mount.unmount()
}

/// The operation codes of the commands that `work` sends.
fn commands_of(rig: &Rig, work: impl FnOnce()) -> Vec<u8> {
    *rig.journal.lock().unwrap() = Some(Vec::new());
    work();
    let journal = rig.journal.lock().unwrap().take().unwrap();
    journal.iter().map(|(command, _)| command[0]).collect()
}

/// Records `files` once for each mishap and each command that `is_tried` picks by its number.
fn try_each_mishap(disc: &str, sectors: u32, files: Files, is_tried: fn(usize) -> bool) {
    let rig = disc_with_old_file(disc, sectors);
    let codes = commands_of(&rig, || record(&rig, files, &mut 0).unwrap());
    assert!(codes.contains(&WRITE));
    for index in (0..codes.len()).filter(|&index| is_tried(index)) {
        let mut before = codes[..index].iter().rev();
        let is_unflushed = before.find(|code| matches!(**code, WRITE | FLUSH)) == Some(&WRITE);
        for (name, mishap) in Mishap::ALL {
            let context = format!("{disc}: {name} at command {index} ({:02x})", codes[index]);
            let rig = disc_with_old_file(disc, sectors);
            rig.control(&format!("mishap {name} after {index}"));
            let mut synced = 0;
            let result = record(&rig, files, &mut synced);
            assert_eq!(rig.get("mishaps"), 0, "{context}");
            assert_eq!(rig.get("unflushed-reads"), 0, "{context}");

            let is_reset = matches!(mishap, Mishap::Reset | Mishap::PowerCycle);
            let may_stop = is_reset && is_unflushed && !is_rewritable(disc);
            let log = rig.take_log();
            assert!(result.is_ok() || may_stop, "{context}: {result:?}\n{log}");
            assert!(!log.contains("is bad"), "{context}: {log}");
            assert_eq!(rig.control("violations"), "", "{context}");

            let mount = rig.mount();
            assert!(mount.get("old").unwrap() == content("old", OLD_LEN));
            for (index, &(name, len)) in files.iter().enumerate() {
                let found = mount.get(name);
                let is_absent = index >= synced && found == Err(Error::NotFound);
                assert!(is_absent || found == Ok(content(name, len)), "{context}");
            }
            mount.put("later", b"1").unwrap();
            mount.unmount().unwrap();
            let report = udf_rs_tools::fsck::check(&*rig.disc()).unwrap();
            assert!(report.is_clean(), "{context}: {report}");
        }
    }
}

#[test]
fn each_mishap_at_each_command_of_a_recording_loses_nothing() {
    for_each(discs(), |disc| {
        try_each_mishap(disc, 4096, &[("a", 200_000), ("b", 3000)], |_| true);
    });
}

/// Only a long file is streamed, and only a large BD-R has its tracks split.
#[test]
fn mishaps_in_a_stream_lose_nothing() {
    for_each(&["cd-r", "dvd-r", "dvd+r", "bd-r --pow"], |disc| {
        try_each_mishap(disc, 12_000, &[("long", 5 << 20)], |index| index % 45 == 44);
    });
}

#[test]
fn a_track_is_split_once_if_the_status_is_lost() {
    let tracks = [
        "calm",
        "mishap lost-status on 53",
        "mishap link-error on 53",
    ]
    .map(|line| {
        let rig = Rig::formatted("bd-r --pow", 12_000);
        rig.control(line);
        rig.add("file", b"content");
        assert_eq!(rig.get("mishaps"), 0);
        rig.assert_clean();
        rig.get("tracks")
    });
    assert_eq!(tracks, [tracks[0]; 3]);
}

#[test]
fn mkfs_rides_out_each_passing_mishap_at_each_command() {
    for_each(&["cd-r --closed", "dvd+r", "dvd+rw"], |disc| {
        let (kind, options) = disc.split_once(' ').unwrap_or((disc, ""));
        let rig = Rig::blank(kind, 4096);
        let count = commands_of(&rig, || rig.mkfs(options).unwrap()).len();
        for name in ["attention", "link-error", "lost-status", "residue", "busy"] {
            for index in 0..count {
                let rig = Rig::blank(kind, 4096);
                rig.control(&format!("mishap {name} after {index}"));
                let made = rig.mkfs(options);
                assert_eq!(made, Ok(()), "{name} at command {index}");
                rig.control("calm");
                rig.assert_clean();
            }
        }
    });
}

#[test]
fn an_append_goes_on_after_a_reset_that_has_lost_nothing() {
    let rig = Rig::formatted("dvd+r", 8192);
    rig.control("mishap reset on 2a after 20");
    rig.add("file", &counting(0, 3 << 20));
    assert!(rig.take_log().contains("still has the same disc"));
    assert!(rig.read_only().get("file").unwrap() == counting(0, 3 << 20));
    rig.assert_clean();
}

#[test]
fn a_reset_that_went_to_another_program_is_noticed() {
    let rig = Rig::formatted("cd-rw", 4096);
    let mount = rig.mount();
    rig.control("restart");
    rig.drive().wait_until_ready().unwrap();
    rig.events.fetch_add(1, Relaxed);
    mount.put("file", &counting(0, 100_000)).unwrap();
    mount.unmount().unwrap();
    rig.assert_clean();
}

#[test]
fn a_disc_that_was_changed_during_a_suspend_is_not_written() {
    let another_disc = |rig: &Rig, disc: &str| {
        let (kind, options) = disc.split_once(' ').unwrap_or((disc, ""));
        rig.control(&format!("insert {kind} 4096"));
        rig.mkfs(options).unwrap();
        rig.add("old", &content("old", OLD_LEN));
    };
    let another_writer = |rig: &Rig, _: &str| rig.add("foreign", b"1");
    for_each(discs(), |disc| {
        for change in [another_disc as fn(&Rig, &str), another_writer] {
            let rig = disc_with_old_file(disc, 4096);
            let mount = rig.mount();
            mount.put("first", b"1").unwrap();
            mount.sync().unwrap();
            change(&rig, disc);
            rig.control("clear");
            rig.control("mishap power-cycle");
            let written = mount.put("second", b"2").and_then(|()| mount.sync());
            assert!(matches!(written, Err(Error::Io(_))), "{written:?}");
            drop(mount);
            assert!(rig.take_log().contains("the disc was changed"));
            assert_eq!((rig.get("writes"), &*rig.control("violations")), (0, ""));
        }
    });
}

#[test]
fn a_link_that_keeps_failing_costs_no_file_and_no_spare() {
    for code in ["28", "2a", "35"] {
        for times in [5, 12, 25, 100_000] {
            let rig = disc_with_old_file("dvd+rw", 4096);
            rig.control(&format!(
                "mishap link-error on {code} after 4 times {times}"
            ));
            let result = record(&rig, &[("a", 9000), ("b", 9000), ("c", 9000)], &mut 0);
            assert!(result.is_ok() || times > 5, "{code}: {result:?}");
            assert!(!rig.take_log().contains("is bad"));
            rig.control("calm");
            rig.add("later", b"1");
            assert!(rig.read_only().get("old").unwrap() == content("old", OLD_LEN));
            rig.assert_clean();
        }
    }
}

#[test]
fn a_transfer_that_is_always_cut_short_gives_the_right_bytes_or_an_error() {
    let rig = disc_with_old_file("dvd-ram", 4096);
    let mount = rig.read_only();
    mount.open("old").unwrap();
    rig.control("mishap residue on 28 times 1000000");
    let mut sectors = [0; 4 * 2048];
    let read = rig.drive().read(256, &mut sectors, false);
    assert_eq!(read, Err(Sense::CUT_SHORT));
    assert!(matches!(mount.get("old"), Err(Error::Io(_))));
    rig.control("mishap residue on 28 times 3");
    assert!(mount.get("old").unwrap() == content("old", OLD_LEN));
}

#[test]
fn the_wait_for_a_busy_drive_ends_with_time_or_with_a_signal() {
    const PAUSES_PER_SECOND: u64 = 50;
    let rig = Rig::formatted("dvd+rw", 4096);
    let disc = rig.disc();
    let read = || disc.read(udf_core::format::address::DeviceOffset(0), &mut [0; 1]);
    rig.control("mishap busy times 100000000");
    rig.pauses.store(0, Relaxed);
    kill_at(Some(5));
    assert_eq!(read(), Err(Error::Interrupted));
    kill_at(None);
    assert_eq!(rig.pauses.swap(0, Relaxed), 5);
    for seconds in [185, 5] {
        assert!(matches!(read(), Err(Error::Io(_))));
        assert!(rig.pauses.swap(0, Relaxed) <= seconds * PAUSES_PER_SECOND);
    }
    rig.control("calm");
    read().unwrap();
}

#[test]
fn transfers_keep_to_the_limit_of_the_bridge() {
    for_each(&["cd-r", "dvd+r", "dvd+rw", "bd-r", "bd-re"], |disc| {
        for kib in [32, 60, 120] {
            let rig = Rig::blank(disc, 4096);
            rig.control(&format!("limit {kib}"));
            rig.mkfs("").unwrap();
            rig.add("file", &counting(0, 1 << 20));
            assert!(rig.read_only().get("file").unwrap() == counting(0, 1 << 20));
            rig.assert_clean();
        }
    });
}

#[test]
fn a_limit_that_the_bridge_does_not_tell_is_found_once() {
    struct Boastful(Rig);
    impl Transport for Boastful {
        fn send(&self, command: &[u8], data: Data<'_>, seconds: u32) -> Outcome<usize> {
            self.0.send(command, data, seconds)
        }

        fn longest_transfer(&self) -> usize {
            usize::MAX
        }

        fn pause(&self) {}
    }
    let rig = Rig::formatted("dvd-ram", 4096);
    rig.control("limit 64");
    let drive = Drive::new(Box::new(Boastful(rig.clone()))).unwrap();
    let written = counting(0, 1 << 20);
    drive.write(1024, &written).unwrap();
    let mut found = vec![0; written.len()];
    let codes = commands_of(&rig, || drive.read(1024, &mut found, false).unwrap());
    assert!(found == written);
    assert_eq!(codes.iter().filter(|&&code| code == READ).count(), 16);
}

/// The emulator does what the tests above rely on.
#[test]
fn the_drive_refuses_a_write_after_an_unflushed_read() {
    use udf_core::device::mmc::command;
    let rig = Rig::formatted("dvd+r", 4096);
    let next = rig.drive().track(1).unwrap().next.unwrap();
    let write = |at| rig.send(&command(WRITE, 0, at, 16), Data::Out(&[1; 16 * 2048]), 0);
    write(next).unwrap();
    let read = rig.send(&command(READ, 0, 16, 1), Data::In(&mut [0; 2048]), 0);
    assert_eq!((read, rig.get("unflushed-reads")), (Ok(0), 1));
    assert_eq!(write(next + 16), Err(Sense(5, 0x2c, 0)));
    rig.drive().flush().unwrap();
    write(next + 16).unwrap();
}

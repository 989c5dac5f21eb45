// SPDX-License-Identifier: GPL-2.0

//! The states in which drives and other programs leave a disc.

use super::burning::{assert_refused, burn, Source};
use super::*;
use udf_core::device::mmc::{command, Data, Format, FormatType, Method, Sense};
use udf_core::format::tag::{id, Tag};

const DVD: u32 = 2_295_104;
const SUSPENDED: u64 = 1;
const RUNNING: u64 = 2;

/// Sets the write parameters page as another program would.
fn set_page(rig: &Rig, write_type: u8, track_mode: u8, block_type: u8) -> Result<(), Sense> {
    let mut list = [0; 60];
    list[8..13].copy_from_slice(&[5, 0x32, write_type, track_mode, block_type]);
    list[21] = 32;
    let drive = rig.drive();
    drive.wait_until_ready()?;
    drive.run(&command(0x55, 0x10, 0, list.len()), Data::Out(&list))
}

fn format(rig: &Rig, kind: FormatType, change: impl FnOnce(&mut Format)) {
    let drive = rig.drive();
    drive.wait_until_ready().unwrap();
    let mut format = drive.capacities().unwrap().offer(kind).unwrap();
    change(&mut format);
    drive.start_formatting(&format).unwrap();
    drive.wait_until_ready().unwrap();
}

fn is_anchor(rig: &Rig, sector: u32) -> bool {
    let mut bytes = [0; 2048];
    let read = rig.drive().read(sector, &mut bytes, false);
    read.is_ok() && bytes.starts_with(&[2, 0])
}

/// [`Rig::assert_clean`] without the image, for discs of their real size.
#[track_caller]
fn assert_sound(rig: &Rig) {
    assert_eq!(rig.control("violations"), "");
    let report = udf_rs_tools::fsck::check(&*rig.disc()).unwrap();
    assert!(report.is_clean(), "{report}");
}

#[test]
fn a_drive_that_is_set_for_session_at_once_gives_the_right_size() {
    let rig = Rig::blank("cd-r", 1024);
    set_page(&rig, 2, 4, 8).unwrap();
    let status = drive::status(&rig.drive()).unwrap();
    assert_eq!((status.capacity, status.last_track.next), (1024, Some(0)));
    let source = Source::new();
    let options = format!("-m cd {}", source.from());
    assert_refused(&rig, "too small", || rig.mkfs(&options));

    let rig = Rig::formatted("cd-r --closed", 32_768);
    set_page(&rig, 2, 4, 8).unwrap();
    rig.add("file", b"in the second session");
    rig.assert_clean();
}

#[test]
fn a_blank_bd_r_is_not_taken_for_pseudo_overwritable() {
    let source = Source::new();
    for options in ["", "--closed", "-m bd", "--pow"] {
        let rig = Rig::blank("bd-r", 8192);
        rig.control("firmware +pow-on-blank");
        rig.mkfs(&format!("{options} {}", source.from())).unwrap();
        source.assert_on(&rig);
    }
}

#[test]
fn a_bd_r_with_spares_replaces_bad_clusters() {
    let source = Source::new();
    let image = source.image("-m bd");
    let flawed = || {
        let rig = Rig::blank("bd-r", 8192);
        rig.control("bad 1000");
        rig
    };
    assert!(burn(&flawed(), &image, "").unwrap_err().contains("written"));
    let rig = flawed();
    burn(&rig, &image, "--spares").unwrap();
    source.assert_on(&rig);

    // Another program may have given it its spares.
    for (is_formatted, options) in [(false, "--spares"), (true, ""), (true, "--spares")] {
        let rig = flawed();
        if is_formatted {
            format(&rig, FormatType::Full, |format| format.sub_type = 1);
        }
        rig.mkfs(options).unwrap();
        rig.add("file", &counting(0, 3_000_000));
        drive::close_volume(&rig.drive(), true).unwrap();
        source.assert_on(&rig);
    }
}

#[test]
fn a_bd_r_that_is_formatted_for_pseudo_overwrite_is_used_so() {
    let source = Source::new();
    let formatted = || {
        let rig = Rig::blank("bd-r", 8192);
        format(&rig, FormatType::Full, |_| {});
        rig
    };
    let rig = formatted();
    assert_refused(&rig, "pseudo-overwrite", || rig.mkfs("--vat"));
    rig.mkfs("").unwrap();
    rig.add("file", &counting(0, 3_000_000));
    source.assert_on(&rig);
    let rig = formatted();
    burn(&rig, &source.image("-m bd"), "").unwrap();
    source.assert_on(&rig);
}

#[test]
fn a_dvd_plus_rw_gets_its_last_anchors_when_it_is_formatted() {
    for_each(&["dvd+rw", "dvd+rw -r 2.50 --metadata duplicate"], |disc| {
        let rig = Rig::formatted(disc, DVD);
        assert_eq!(rig.get("background"), SUSPENDED);
        assert_sound(&rig);
        rig.mount().unmount().unwrap();
        assert_eq!(rig.get("background"), SUSPENDED);

        let mount = rig.mount();
        mount.put("first", &counting(0, 9 << 20)).unwrap();
        mount.sync().unwrap();
        assert_eq!(rig.get("background"), RUNNING);
        mount.unmount().unwrap();
        assert_eq!(rig.get("background"), SUSPENDED);
        assert!(rig.get("highest-while-formatting") < 20_000);
        assert!(!is_anchor(&rig, DVD - 1));
        assert_sound(&rig);

        let mount = rig.mount();
        mount.put("second", b"2").unwrap();
        mount.sync().unwrap();
        assert_eq!(rig.get("background"), RUNNING);
        rig.control(&format!("idle {DVD}"));
        mount.unmount().unwrap();
        assert!(is_anchor(&rig, DVD - 1) && is_anchor(&rig, DVD - 257));
        assert_sound(&rig);
        rig.control("unreadable 256");
        assert_eq!(rig.read_only().get("second").unwrap(), b"2");
    });
}

#[test]
fn a_quick_formatted_dvd_rw_is_sized_by_the_disc() {
    for (sectors, is_closed) in [(0, false), (51_200, false), (51_200, true)] {
        let rig = Rig::blank("dvd-rw", DVD);
        format(&rig, FormatType::Quick, |format| format.sectors = sectors);
        if is_closed {
            rig.drive().end_quick_format().unwrap();
        }
        rig.mkfs("").unwrap();
        assert_eq!(rig.get("formatted"), u64::from(DVD));
        assert!(rig.mount().tree.capacity().free > 2_290_000);
        assert_sound(&rig);
    }
}

#[test]
fn a_quick_format_grows_as_the_disc_fills() {
    const SECTORS: u32 = 72_000;
    let rig = Rig::formatted("dvd-rw --quick", SECTORS);
    assert_eq!(rig.get("formatted"), 4096);
    assert_sound(&rig);
    rig.add("first", &counting(0, 9 << 20));
    assert_eq!(rig.get("formatted"), 4096 + 32_768);
    assert_sound(&rig);
    // A power cut may leave it in the intermediate state.
    format(&rig, FormatType::QuickGrow, |format| format.sectors = 16);
    rig.control("restart");
    rig.add("second", &counting(1, 64 << 20));
    assert_eq!(rig.get("formatted"), u64::from(SECTORS));
    assert!(is_anchor(&rig, SECTORS - 1));
    assert!(rig.read_only().get("first").unwrap() == counting(0, 9 << 20));
    assert_sound(&rig);
}

#[test]
fn a_dvd_rw_that_was_blanked_minimally_is_blanked_in_full() {
    let rig = Rig::formatted("dvd-rw", 8192);
    let blank = [0xa1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    rig.drive().run(&blank, Data::None).unwrap();
    rig.mkfs("-m dvdr").unwrap();
    rig.add("file", b"content");
    rig.assert_clean();
}

#[test]
fn a_cd_rw_is_formatted_though_the_packet_page_is_refused() {
    let fixed_packets = |rig: &Rig| set_page(rig, 0, 0x25, 8);
    assert_eq!(
        fixed_packets(&Rig::blank("cd-rw", 4096)),
        Err(Sense(5, 0x26, 0))
    );
    for firmware in ["", "-track-at-once", "-refuses-packet-page"] {
        for before in [None, Some("-m cdr")] {
            let rig = Rig::blank("cd-rw", 4096);
            rig.control(&format!("firmware {firmware}"));
            before.into_iter().for_each(|it| rig.mkfs(it).unwrap());
            rig.mkfs("--force").unwrap();
            let status = drive::status(&rig.drive()).unwrap();
            assert_eq!(status.method, Ok(Method::Overwrite));
            rig.add("file", b"content");
            rig.assert_clean();
        }
    }
}

#[test]
fn a_track_keeps_its_modes() {
    // As cdrwtool formats: copies are permitted, and the sectors are of mode 2.
    let rig = Rig::blank("cd-rw", 4096);
    rig.control("firmware -refuses-packet-page");
    set_page(&rig, 0, 0x27, 10).unwrap();
    format(&rig, FormatType::Packets, |_| {});
    set_page(&rig, 0, 0x25, 10).unwrap();
    let packet = [0; 32 * 2048];
    assert_eq!(rig.drive().write(0, &packet), Err(Sense(5, 0x64, 0)));
    assert_eq!(rig.control("violations").lines().count(), 1);
    rig.mkfs("").unwrap();
    rig.control("restart");
    rig.add("file", b"content");
    rig.assert_clean();
}

#[test]
fn a_dual_layer_dvd_r_has_one_session() {
    let rig = Rig::blank("dvd-r-dl", 40_000);
    assert_refused(&rig, "finalises", || rig.mkfs("--closed"));
    rig.mkfs("").unwrap();
    rig.add("file", b"content");
    let close = |finalise| drive::close_volume(&rig.drive(), finalise).map_err(|it| it.to_string());
    assert_refused(&rig, "--finalise", || close(false));
    close(true).unwrap();
    assert_eq!(rig.get("finalised"), 1);
    rig.assert_clean();
}

/// An empty volume with a VAT, of which nothing lies before its anchor at 512.
fn volume_after_reserved_track(disc: &str) -> Vec<u8> {
    // A boot image of zeros keeps the partition away from the sectors from 512 on.
    let filler = tempfile::NamedTempFile::new().unwrap();
    filler.as_file().set_len(512 * 2048).unwrap();
    let options = format!("{disc} --boot-image {}", filler.path().display());
    let mut image = Rig::formatted(&options, 40_000).image().image();
    let descriptors = (32..128).chain(257..304);
    for (from, to) in descriptors
        .map(|from| (from, from + 512))
        .chain([(256, 512)])
    {
        let mut sector = image[from * 2048..][..2048].to_vec();
        let Ok(tag) = Tag::verify(&sector, Some(from as u32)) else {
            continue;
        };
        // The second bytes of the pointers to what has moved.
        let pointers: &[usize] = match tag.id.get() {
            id::ANCHOR => &[21, 29],
            id::LOGICAL_VOLUME => &[437],
            _ => &[],
        };
        pointers.iter().for_each(|&at| sector[at] += 2);
        let covered = &mut sector[..Tag::SIZE + usize::from(tag.crc_len.get())];
        let tagged = tag.stamp().write_tag(covered, tag.id.get(), to as u32);
        tagged.unwrap();
        image[to * 2048..][..2048].copy_from_slice(&sector);
    }
    image
}

#[test]
fn an_open_disc_with_a_reserved_first_track_is_added_to_and_closed() {
    for_each(&["cd-r", "dvd-r", "dvd+r"], |disc| {
        let rig = Rig::blank(disc, 40_000);
        let image = volume_after_reserved_track(disc);
        rig.emulator.lock().unwrap().burn(&image, &[]).unwrap();
        rig.control("reserve 512");
        rig.add("file", b"content");
        rig.assert_clean();
        let mount = Mount::read_only(&rig.image()).unwrap();
        assert_eq!(mount.get("file").unwrap(), b"content");

        drive::close_volume(&rig.drive(), false).unwrap();
        assert!(is_anchor(&rig, 256));
        assert_eq!(rig.image().image()[16 * 2048..][..6], *b"\0BEA01");
        rig.assert_clean();
        rig.add("more", b"in the second session");
        assert_eq!(rig.read_only().get("file").unwrap(), b"content");
    });
}

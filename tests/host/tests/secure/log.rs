// SPDX-License-Identifier: GPL-2.0

//! The access log's ring, its strategies and who may weaken it.

use super::{assert_sound, secure_disk};
use udf_core::format::bytes;
use udf_core::format::secure::LogRecord;
use udf_core::secure::log::action;
use udf_core::secure::{record, users, Policy};
use udf_host_tests::secure::{default_policy, logged, new_key, User};
use udf_host_tests::writing::Mount;
use udf_rs_tools::secure::mounted::log_records;

const LOG: &str = "stream/0/*UDF_AccessLog";

/// The sequence number and the user of each record.
fn entries(mount: &Mount) -> Vec<(u64, u32)> {
    mount.query("file", "log").unwrap();
    let records = log_records(&mount.query("file", LOG).unwrap()).unwrap();
    let fixed = records
        .iter()
        .map(|it| bytes::load::<LogRecord>(it, 0).unwrap());
    fixed.map(|it| (it.sequence.get(), it.id.get())).collect()
}

fn touch(mount: &Mount, uid: u32, actions: u32, name: &[u8]) {
    let node = &mount.open("file").unwrap().node;
    record(&mount.tree, node, &User(uid), actions, name).unwrap();
}

#[test]
fn the_oldest_records_give_way_at_the_limit() {
    let key = new_key();
    let disk = secure_disk(2);
    let mut mount = Mount::new(&disk).unwrap();
    mount.put("file", b"content").unwrap();
    let mut uid = 0;
    // 1052 is the header and a whole number of the shortest records.
    for limit in [1052, 1027, 5000, 1024, 0, 2000] {
        mount
            .protect("file", &logged(default_policy(&key), limit))
            .unwrap();
        for step in 0..130 {
            uid += 1;
            let name = "n".repeat(if limit == 1052 { 0 } else { step * 7 % 250 });
            touch(&mount, uid, action::WRITE_STREAM, name.as_bytes());
            let all = entries(&mount);
            assert_eq!(all.last().unwrap().1, uid);
            assert!(all.windows(2).all(|pair| pair[1].0 == pair[0].0 + 1));
        }
        let len = mount.query("file", LOG).unwrap().len() as u64;
        assert!(limit == 0 || len == limit, "{len} for {limit}");
        assert_eq!(entries(&mount).len() > 130, limit == 0);
        mount.unmount().unwrap();
        assert_sound(&disk);
        mount = Mount::new(&disk).unwrap();
    }
    let listed = mount.query("file", "stream/0/*UDF_UserID").unwrap();
    assert!(users::list(&listed).eq(0..=uid));
}

#[test]
fn only_what_the_strategy_names_is_logged_and_the_log_outlives_it() {
    let disk = secure_disk(1);
    let mount = Mount::new(&disk).unwrap();
    mount.put("file", b"content").unwrap();
    let writes = Policy {
        file_strategy: action::WRITE.into(),
        ..Policy::default()
    };
    mount.protect("file", &writes).unwrap();
    touch(&mount, 1, action::READ, b"");
    touch(&mount, 2, action::READ | action::WRITE, b"");
    mount.protect("file", &Policy::default()).unwrap();
    touch(&mount, 3, action::WRITE, b"");
    mount.unmount().unwrap();
    assert_eq!(entries(&Mount::new(&disk).unwrap()), [(0, 2)]);
}

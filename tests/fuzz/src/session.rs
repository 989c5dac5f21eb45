// SPDX-License-Identifier: GPL-2.0

//! Carries out a recipe.

use crate::oracle::succeeds;
use crate::seed::SECTOR;
use crate::udf::Udf;
use crate::{disc, iso, Device, Mutant, Recipe, Seed, Seeds, Step, Verb, KEY};
use fastrand::Rng;
use udf_core::env::{self, fail_allocation, kill_at};
use udf_core::format::address::BlockSize;
use udf_core::format::charset::{Charset, MAX_CHARACTER_LEN};
use udf_core::format::error::{Error, Result};
use udf_core::iso9660::{self, Check, Hierarchy, Iso, NameMap};
use udf_core::tree::Tree;
use udf_core::volume::discover::recognition;
use udf_core::volume::recording::Verify;
use udf_core::volume::{self, Volume};
use udf_host_tests::rig::Rig;
use udf_host_tests::secure::key_of;
use udf_host_tests::writing::Mount;
use udf_rs_tools::{fsck, reader::Format};

/// What one step may read, beside sixteen times the device. fsck sets itself half as much.
const READ_BUDGET: u64 = 256 << 20;
/// What a recipe may have allocated at once, with the pages that it writes to the image.
const MEMORY_BUDGET: u64 = 64 << 20;

/// How many options [`Verb::Option`] knows.
pub const OPTIONS: u32 = 16;

/// How far a recipe got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub mounted: bool,
    pub writable: bool,
    /// The files that were read without an error.
    pub files: usize,
}

#[derive(Default)]
struct Options {
    udf: volume::Options,
    iso: iso9660::Options,
    policy: u8,
    verify: Verify,
    latin1: bool,
    read_only: bool,
    iso_side: bool,
}

struct Latin1;

impl Charset for Latin1 {
    fn encode(&self, character: char, out: &mut [u8; MAX_CHARACTER_LEN]) -> Option<usize> {
        out[0] = character.try_into().ok()?;
        Some(1)
    }

    fn decode(&self, bytes: &[u8]) -> Option<(char, usize)> {
        bytes.first().map(|&byte| (byte.into(), 1))
    }
}

enum Mounted {
    Udf(Udf),
    Iso(Box<Iso>),
    Refused,
}

struct Session<'a> {
    seeds: &'a Seeds,
    seed: &'a Seed,
    mutant: Mutant<'a>,
    device: Device,
    /// The drive that takes the place of `device`, once the image has been recorded.
    rig: Option<Rig>,
    options: Options,
    mounted: Option<Mounted>,
    outcome: Outcome,
}

/// Carries out `recipe`, unless it names no seed. A panic is a finding.
pub fn run(seeds: &Seeds, recipe: &Recipe) -> Option<Outcome> {
    let seed = seeds.0.get(&recipe.seed)?;
    let _key = key_of(KEY);
    let mut outcome = None;
    let memory = allocation_counter::measure(|| {
        let mut session = Session {
            seeds,
            seed,
            mutant: Mutant::new(seed),
            device: Device::new(seed.image.clone()),
            rig: None,
            options: Options::default(),
            mounted: None,
            outcome: Outcome::default(),
        };
        recipe.steps.iter().for_each(|&step| session.take(step));
        session.take(Step {
            verb: Verb::Unmount,
            a: 0,
            b: 0,
        });
        outcome = Some(session.outcome);
    });
    fail_allocation(None);
    assert!(
        memory.bytes_max <= MEMORY_BUDGET,
        "too much is allocated: {memory:?}"
    );
    outcome
}

impl Session<'_> {
    fn take(&mut self, step @ Step { verb, a, b }: Step) {
        let mut state = self.device.state();
        state.budget = state.counts.bytes_read + READ_BUDGET + 16 * state.image.size;
        self.mutant.apply(&mut state.image, step);
        let sectors = u64::from(a)..u64::from(a) + b % 4096 * SECTOR;
        match verb {
            Verb::Unreadable => state.unreadable = sectors.clone(),
            Verb::Unwritable => state.unwritable = sectors.clone(),
            _ => {}
        }
        drop(state);
        match verb {
            Verb::Unreadable | Verb::Unwritable => {
                let defects = if verb == Verb::Unreadable {
                    ["unreadable"; 2]
                } else {
                    ["bad", "silent"]
                };
                let first = sectors.start / disc::SECTOR;
                let count = (b % 4096).div_ceil(4);
                let line = format!("{} {first} {count}", defects[first as usize % 2]);
                self.rig().map(|rig| rig.control(&line));
            }
            Verb::NoMemory => _ = fail_allocation(Some(a.into())),
            Verb::Kill => kill_at(Some(a.into())),
            Verb::Option => self.set_option(a, b),
            _ if verb.is_operation() => {
                self.operate(step);
                kill_at(None);
            }
            _ => {}
        }
    }

    fn rig(&mut self) -> Option<&Rig> {
        let journal = self.seed.journal.as_ref()?;
        Some(
            self.rig
                .get_or_insert_with(|| journal.replay(&self.device.state().image)),
        )
    }

    fn device(&mut self) -> Result<env::Device> {
        let plain = self.device.boxed();
        self.rig().map_or(Ok(plain), Rig::try_disc)
    }

    fn set_option(&mut self, option: u32, value: u64) {
        let Options { udf, iso, .. } = &mut self.options;
        let number = value as u32;
        let bit = |bit: u32| value >> bit & 1 != 0;
        let size = BlockSize::ALL[value as usize % BlockSize::ALL.len()];
        match option % OPTIONS {
            0 | 1 => self.options.policy = value as u8,
            2 => (udf.block_size, iso.block) = (Some(size), Some(size.get())),
            3 => (udf.session, iso.sbsector) = (Some(number), Some(number)),
            4 => (udf.last_sector, iso.session) = (Some(number), Some(number)),
            5 => udf.anchor = Some(number),
            6 => udf.file_set = Some(number),
            7 => {
                udf.generation = Some(number);
                iso.descriptor = Some(match number % 4 {
                    0 => Hierarchy::Primary,
                    3 => Hierarchy::Enhanced,
                    ordinal => Hierarchy::Supplementary(ordinal),
                });
            }
            8 => udf.skip_recognition = bit(0),
            9 => self.options.latin1 = true,
            10 => self.device.state().sector_size = size.get(),
            11 => self.options.verify = if bit(0) { Verify::All } else { Verify::None },
            12 => (self.options.read_only, self.options.iso_side) = (true, bit(0)),
            13 => {
                (iso.norock, iso.nojoliet, iso.hide, iso.showassoc) =
                    (bit(0), bit(1), bit(2), bit(3))
            }
            14 => {
                (iso.cruft, iso.nocompress, iso.overriderockperm) = (bit(0), bit(1), bit(2));
                (iso.mode, iso.dmode, iso.uid, iso.gid) =
                    (Some(0o400), Some(0o500), Some(1), Some(1));
            }
            _ => {
                iso.map = Some([NameMap::Normal, NameMap::Off, NameMap::Acorn][value as usize % 3]);
                iso.check = Some(if bit(2) {
                    Check::Strict
                } else {
                    Check::Relaxed
                });
            }
        }
    }

    /// The other volumes of the seed's set. They are called `SET-set-NUMBER`.
    fn members(&self) -> impl Iterator<Item = env::Device> + '_ {
        let set = self.seed.name.split_once("-set-").into_iter();
        let names = set.flat_map(|(set, own)| {
            let others = ('1'..='3').filter(move |&number| !own.starts_with(number));
            others.map(move |number| format!("{set}-set-{number}"))
        });
        names.filter_map(|name| Some(Device::new(self.seeds.0.get(&name)?.image.clone()).boxed()))
    }

    /// As `fs/vfs/mount.rs` does.
    fn mount(&mut self) -> Result<Mounted> {
        let device = self.device()?;
        let writes = self.device.state().counts.writes;
        let options = &self.options;
        let charset = options.latin1.then(|| Box::new(Latin1) as Box<dyn Charset>);
        if options.iso_side || !recognition::probe(&device, &options.udf)? {
            Iso::probe(&device, &options.iso)?;
            let mut iso = Box::new(Iso::open(device, options.iso.clone(), charset)?);
            self.members()
                .try_for_each(|member| iso.add_member(member))?;
            self.outcome.mounted = true;
            return Ok(Mounted::Iso(iso));
        }
        let mut members = env::Vec::new();
        self.members().try_for_each(|member| members.push(member))?;
        let tree = Tree::new(Volume::open_set(device, members, &options.udf)?, charset)?;
        tree.set_policy(options.policy);
        tree.volume().set_verify(options.verify);
        let mount = Mount::over(tree);
        if mount.open("")?.kind != udf_core::common::stat::Kind::Directory {
            return Ok(Mounted::Refused);
        }
        assert_eq!(self.device.state().counts.writes, writes, "opening wrote");
        self.outcome.mounted = true;
        self.outcome.writable |= !options.read_only && succeeds(mount.start_writing());
        Ok(Mounted::Udf(Udf::new(mount)))
    }

    fn operate(&mut self, Step { verb, a, b }: Step) {
        let mounted = self.mounted.take();
        match (verb, mounted) {
            (Verb::Unmount, Some(Mounted::Udf(udf))) => _ = succeeds(udf.mount.unmount()),
            (Verb::Unmount | Verb::Crash, _) => {}
            (Verb::Check | Verb::Repair, _) => _ = self.fsck(verb == Verb::Repair),
            (_, mounted) => {
                let mut mounted = mounted.unwrap_or_else(|| {
                    let mounted = self.mount();
                    succeeds(mounted.as_ref().map_err(|&error| error));
                    mounted.unwrap_or(Mounted::Refused)
                });
                self.use_files(&mut mounted, Step { verb, a, b });
                self.mounted = Some(mounted);
            }
        }
    }

    fn use_files(&mut self, mounted: &mut Mounted, Step { verb, a, b }: Step) {
        let rng = &mut Rng::with_seed(b);
        let position = b % 5000;
        let udf = match mounted {
            Mounted::Udf(udf) => udf,
            Mounted::Iso(iso) if verb == Verb::Walk => {
                return self.outcome.files += iso::walk(iso, position)
            }
            _ => return,
        };
        let writes = self.device.state().counts.writes;
        let is_writable = udf.mount.tree.is_writable();
        let result = match verb {
            Verb::Walk => {
                self.outcome.files += udf.walk(position / 4);
                Ok(())
            }
            _ if !is_writable => Ok(()),
            Verb::Disturb => udf.disturb(),
            Verb::Content => udf.content(a, rng),
            Verb::Names => udf.names(a, rng),
            Verb::Attributes => udf.attributes(a, rng),
            Verb::Security => udf.security(a, rng),
            _ => udf.settle(a, rng),
        };
        let is_stopped = is_writable && udf.mount.tree.has_failed();
        assert!(
            result != Err(Error::Interrupted) || !is_stopped,
            "a signal stopped all writing"
        );
        succeeds(result);
        assert!(
            is_writable || self.device.state().counts.writes == writes,
            "reading wrote"
        );
    }

    /// As `fsck.udf_rs` does.
    fn fsck(&mut self, repair: bool) -> anyhow::Result<()> {
        // Its allocations are those of any program.
        fail_allocation(None);
        let device = self.device()?;
        let format = Format::of(&*device, None);
        if format != Format::Udf {
            let _ = fsck::iso::check_device(&|| Ok(self.device.boxed()), None);
        }
        if format == Format::Iso9660 {
            return Ok(());
        } else if repair {
            fsck::repair(&*device, None)?;
            return Ok(());
        }
        let writes = self.device.state().counts.writes;
        assert!(!fsck::check(&*device)?.to_string().contains('\0'));
        assert_eq!(self.device.state().counts.writes, writes, "checking wrote");
        let tree = Tree::new(Volume::open(self.device()?, &Default::default())?, None)?;
        if tree.is_secure() {
            fsck::secure::check(&*device, None, &tree, &Default::default())?;
        }
        Ok(())
    }
}

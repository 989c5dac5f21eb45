// SPDX-License-Identifier: GPL-2.0

//! What a check finds.

use std::collections::BTreeMap;
use std::fmt;
use udf_core::format::address::{Address, Sector};

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// A harmless departure from the standard. It is not repaired.
    Note,
    /// What a power cut may leave on an open volume. No file is at risk.
    Leftover,
    /// Files are lost or at risk, or a redundant copy is gone.
    Damage,
}

impl Severity {
    /// Its name in reports.
    pub fn name(self) -> &'static str {
        match self {
            Self::Note => "note",
            Self::Leftover => "leftover",
            Self::Damage => "damage",
        }
    }
}

macro_rules! kinds {
    ($($(#[$meta:meta])* $kind:ident $name:literal $severity:ident $lossless:literal;)*) => {
        /// What is wrong.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind {
            $($(#[$meta])* $kind,)*
        }

        impl Kind {
            /// Its name in reports.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$kind => $name,)*
                }
            }

            fn severity(self) -> Severity {
                match self {
                    $(Self::$kind => Severity::$severity,)*
                }
            }

            /// Whether its repair changes no name and no content, and so needs nobody's consent.
            pub fn is_lossless(self) -> bool {
                match self {
                    $(Self::$kind => $lossless,)*
                }
            }
        }
    };
}

kinds! {
    /// The device fails to read these sectors, and the run was told to go on without them.
    Unreadable "unreadable" Damage false;
    /// The volume recognition sequence is damaged.
    Recognition "recognition" Damage false;
    /// A boot descriptor is wrong.
    Boot "boot" Damage false;
    /// An anchor is missing or damaged.
    Anchor "anchor" Damage true;
    /// A volume descriptor sequence is damaged, or differs from the other.
    Sequence "sequence" Damage true;
    /// The device ends before the volume does.
    Truncated "truncated" Damage false;
    /// The volume has a feature that cannot be checked.
    Unsupported "unsupported" Damage false;
    /// There is no sound integrity descriptor.
    Integrity "integrity" Damage true;
    /// A sparing table is damaged or out of date.
    SparingTable "sparing-table" Damage true;
    /// The virtual allocation table is wrong.
    Vat "vat" Damage false;
    /// Blocks were recorded after the last virtual allocation table.
    Unfinished "unfinished" Leftover true;
    /// The entry of the metadata file or of its mirror is damaged.
    MetadataFile "metadata-file" Damage true;
    /// A block is damaged in the metadata file and sound in the mirror.
    MetadataBlock "metadata-block" Damage true;
    /// The mirror lags behind the metadata file.
    Mirror "mirror" Leftover true;
    /// The file set descriptor is damaged.
    FileSet "file-set" Damage false;
    /// The root directory is damaged.
    Root "root" Damage false;
    /// A file entry is damaged but can still be read.
    Entry "entry" Damage false;
    /// An extent or a list of extents is wrong.
    Extents "extents" Damage false;
    /// A size disagrees with the extents.
    Size "size" Damage false;
    /// Blocks have two owners.
    CrossLink "cross-link" Damage false;
    /// An extended attribute space is damaged.
    Attributes "attributes" Damage false;
    /// A stream directory is damaged.
    Streams "streams" Damage false;
    /// The target of a symbolic link cannot be read.
    Symlink "symlink" Damage false;
    /// Part of a directory holds no sound file identifier.
    Identifier "identifier" Damage false;
    /// A name leads to no file.
    DanglingName "dangling-name" Damage false;
    /// A name is empty or not in the character set.
    BadName "bad-name" Damage false;
    /// A directory has the same name twice.
    DuplicateName "duplicate-name" Damage false;
    /// A directory has a second name, or contains itself.
    DirectoryLink "directory-link" Damage false;
    /// A directory does not name its parent.
    ParentLink "parent-link" Damage true;
    /// A name and its entry disagree on the type.
    FileType "file-type" Damage false;
    /// An allocated file has no name.
    Orphan "orphan" Leftover true;
    /// A link count is too low, so a file could be freed while it has a name.
    LinkCountLow "link-count-low" Damage true;
    /// A link count is too high.
    LinkCountHigh "link-count-high" Leftover true;
    /// Two files have the same unique ID.
    UniqueId "unique-id" Damage true;
    /// The next unique ID is already in use.
    NextUniqueId "next-unique-id" Leftover true;
    /// The stream that maps unique IDs to entries is out of date.
    UniqueIdMap "unique-id-map" Leftover true;
    /// A list of extents breaks a rule as Linux's C driver does, and its meaning is plain.
    Descriptors "descriptors" Leftover true;
    /// An entry's count of recorded blocks is wrong.
    BlocksRecorded "blocks-recorded" Leftover true;
    /// An entry's size with its streams is wrong.
    ObjectSize "object-size" Leftover true;
    /// A space bitmap or table is damaged.
    SpaceRecord "space-record" Damage true;
    /// Blocks in use are marked free.
    UsedButFree "used-but-free" Damage true;
    /// Blocks are marked allocated and have no owner.
    Leaked "leaked" Leftover true;
    /// The recorded number of files, directories or free blocks is wrong.
    Counts "counts" Leftover true;
    /// The volume was not closed, or a repair was not finished.
    Open "open" Leftover true;
    /// A security stream is damaged.
    Security "security" Damage false;
    /// A protected file does not match its MAC.
    Altered "altered" Damage false;
    /// An ISO 9660 structure is damaged.
    Iso9660 "iso9660" Damage false;
    /// Windows or macOS cannot open a name, or tell it from another.
    Portability "portability" Note true;
    /// Any other harmless departure from the standard.
    Deviation "deviation" Note true;
}

impl Kind {
    /// Whether it is in what only a writer relies on. Mastering programs take little care of that.
    fn is_bookkeeping(self) -> bool {
        use Kind::*;
        matches!(
            self,
            ParentLink
                | LinkCountLow
                | LinkCountHigh
                | UniqueId
                | NextUniqueId
                | UniqueIdMap
                | Descriptors
                | BlocksRecorded
                | ObjectSize
                | UsedButFree
                | Leaked
                | Counts
        )
    }
}

/// Where a finding lies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place {
    /// The file, escaped for display. A stream follows its file after a colon.
    pub path: Option<String>,
    /// The block of a partition.
    pub block: Option<Address>,
    /// The sector, for a structure outside the partitions.
    pub sector: Option<u64>,
}

impl From<Address> for Place {
    fn from(at: Address) -> Self {
        Self {
            block: Some(at),
            ..Self::default()
        }
    }
}

impl From<Sector> for Place {
    fn from(sector: Sector) -> Self {
        Self {
            sector: Some(sector.0),
            ..Self::default()
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let position = match (self.block, self.sector) {
            (Some(at), _) => format!("block {}:{}", at.partition.0, at.block.0),
            (None, Some(sector)) => format!("sector {sector}"),
            (None, None) => return f.write_str(self.path.as_deref().unwrap_or("volume")),
        };
        match &self.path {
            Some(path) => write!(f, "{path} ({position})"),
            None => f.write_str(&position),
        }
    }
}

/// One thing that is wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// What it is.
    pub kind: Kind,
    /// How much it matters. Damage inside an orphan is only a leftover.
    pub severity: Severity,
    /// Where it is.
    pub place: Place,
    /// The particulars.
    pub message: String,
    /// The rule it breaks: `4/14.9` is ECMA-167 part 4, `UDF 2.3.6` is UDF 2.60.
    pub clause: &'static str,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let severity = self.severity.name();
        let kind = self.kind.name();
        let place = &self.place;
        let message = &self.message;
        let clause = self.clause;
        write!(f, "{severity}: {place}: {message} [{kind}, {clause}]")
    }
}

/// The result of a check.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The first findings of each kind and severity.
    pub findings: Vec<Finding>,
    /// How many there are in all.
    pub totals: BTreeMap<(Kind, Severity), u64>,
    /// The names of files.
    pub files: u64,
    /// The directories, with the root.
    pub directories: u64,
    /// Whether anything was left unchecked for want of its key.
    pub lacks_key: bool,
    pub(crate) in_orphan: bool,
    /// Whether another program has mastered the volume, so that its bookkeeping harms nobody.
    pub(crate) is_foreign_master: bool,
}

impl Report {
    const LISTED_FAULTS: u64 = 1000;
    const LISTED_NOTES: u64 = 20;

    /// Whether there is nothing but notes.
    pub fn is_clean(&self) -> bool {
        self.faults().next().is_none()
    }

    /// Whether anything of `kind` was found, notes aside.
    pub fn has(&self, kind: Kind) -> bool {
        self.faults().any(|finding| finding.kind == kind)
    }

    /// The findings that are not notes.
    pub fn faults(&self) -> impl Iterator<Item = &Finding> {
        let findings = self.findings.iter();
        findings.filter(|finding| finding.severity > Severity::Note)
    }

    /// The findings that no power cut may cause.
    pub fn damage(&self) -> impl Iterator<Item = &Finding> {
        let findings = self.findings.iter();
        findings.filter(|finding| finding.severity == Severity::Damage)
    }

    /// Whether an unattended repair may go ahead.
    pub fn is_safe_to_repair(&self) -> bool {
        // A rename that was cut off leaves a directory with both its names.
        let is_cut_off = |kind| kind == Kind::DirectoryLink && self.has(Kind::Open);
        self.damage()
            .all(|finding| finding.kind.is_lossless() || is_cut_off(finding.kind))
    }

    /// How many findings there are, notes aside.
    pub fn fault_count(&self) -> u64 {
        let faults = self
            .totals
            .iter()
            .filter(|((_, severity), _)| *severity > Severity::Note);
        faults.map(|(_, total)| total).sum()
    }

    /// Adds the findings of the volume's other side, and its counts if this one has none.
    pub(crate) fn absorb(&mut self, other: &Self) {
        self.findings.extend(other.findings.iter().cloned());
        for (&key, total) in &other.totals {
            *self.totals.entry(key).or_default() += total;
        }
        self.lacks_key |= other.lacks_key;
        if self.directories == 0 {
            (self.files, self.directories) = (other.files, other.directories);
        }
    }

    pub(crate) fn fault(
        &mut self,
        kind: Kind,
        place: impl Into<Place>,
        clause: &'static str,
        message: impl fmt::Display,
    ) {
        let severity = if self.in_orphan {
            kind.severity().min(Severity::Leftover)
        } else {
            kind.severity()
        };
        self.add(kind, severity, place, clause, message);
    }

    pub(crate) fn note(
        &mut self,
        place: impl Into<Place>,
        clause: &'static str,
        message: impl fmt::Display,
    ) {
        self.add(Kind::Deviation, Severity::Note, place, clause, message);
    }

    pub(crate) fn add(
        &mut self,
        kind: Kind,
        severity: Severity,
        place: impl Into<Place>,
        clause: &'static str,
        message: impl fmt::Display,
    ) {
        let is_habit = self.is_foreign_master && kind.is_bookkeeping();
        let severity = if is_habit { Severity::Note } else { severity };
        let total = self.totals.entry((kind, severity)).or_default();
        *total += 1;
        let listed = match severity {
            Severity::Note => Self::LISTED_NOTES,
            _ => Self::LISTED_FAULTS,
        };
        if *total <= listed {
            self.findings.push(Finding {
                kind,
                severity,
                place: place.into(),
                message: message.to_string(),
                clause,
            });
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for finding in &self.findings {
            writeln!(f, "{finding}")?;
        }
        for (&(kind, severity), total) in &self.totals {
            let same = |finding: &&Finding| (finding.kind, finding.severity) == (kind, severity);
            let more = total - self.findings.iter().filter(same).count() as u64;
            if more > 0 {
                writeln!(f, "{}: {more} more [{}]", severity.name(), kind.name())?;
            }
        }
        Ok(())
    }
}

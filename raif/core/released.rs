// SPDX-License-Identifier: GPL-2.0

//! The paths and names of the first release, for the programs that were written against it.
//!
//! Nothing here decides anything, and the module is built without it. Rust cannot deprecate a
//! re-export, so an old name of an enum or a trait gives no warning.

#![allow(deprecated, missing_docs)]

use crate::error::Result;
use crate::layers;
use crate::lower::{Figures, Space};
use core::ops::Range;
use layers::branch::{Attachment, Tick};
use layers::file::{Editor, Exposure, Extent, File, Recopied, Recopy, Seek, Source};
use layers::format::label::{MemberTable, Slot};
use layers::format::paths::BranchFile;
use layers::format::record::BodyId;
use layers::members::Membership;
use layers::store::{CatchUp, Store};
use layers::volume::{Sink, Volume};

pub mod branch {
    pub use crate::layers::branch::{Fault as Trouble, Timeout as Patience, *};

    #[deprecated = "use IoContext"]
    pub type Errand = IoContext;
    #[deprecated = "use Request"]
    pub type Job<T> = Request<T>;
    #[deprecated = "use Requests"]
    pub type Jobs<T> = Requests<T>;
}

pub mod format {
    pub use crate::layers::format::*;

    pub mod chunk {
        pub use crate::layers::format::chunk::*;

        #[deprecated = "use MAX_STAGE_BLOCKS"]
        pub const MAX_STAGE_SLOTS: u32 = MAX_STAGE_BLOCKS;
    }

    pub mod items {
        pub use crate::layers::format::items::{DeferredOp as Chore, *};
    }

    pub mod label {
        pub use crate::layers::format::label::*;

        #[deprecated = "use MemberTable"]
        pub type Roster = MemberTable;
        #[deprecated = "use Slot"]
        pub type Seat = Slot;
        #[deprecated = "use LABEL_SIZE"]
        pub const SLOT_SIZE: usize = LABEL_SIZE;
    }

    pub mod log {
        pub use crate::layers::format::log::*;

        use crate::error::{Error, Result};
        use crate::sys::Vec;

        /// A root without gaps.
        #[deprecated = "use RootRecord"]
        #[derive(Debug, Default, PartialEq, Eq)]
        pub struct Root {
            pub generation: u64,
            pub sequence: u64,
            pub clean: bool,
            pub top: Option<super::page::Pointer>,
            pub used: Vec<u64>,
        }

        impl Root {
            pub fn encode(&self, seed: u32) -> Result<Vec<u8>> {
                let (&Self { generation, sequence, clean, top, .. }, gaps) = (self, Vec::new());
                let used = Vec::from_slice(&self.used)?;
                RootRecord { generation, sequence, clean, top, gaps, used }.encode(seed)
            }

            pub fn decode(bytes: &[u8], seed: u32) -> Result<Self> {
                let RootRecord { generation, sequence, clean, top, gaps, used } =
                    RootRecord::decode(bytes, seed)?;
                let root = Self { generation, sequence, clean, top, used };
                gaps.is_empty().then_some(root).ok_or(Error::Unsupported)
            }
        }
    }

    pub mod page {
        pub use crate::layers::format::page::*;

        #[deprecated = "use ITEM_HEADER_SIZE"]
        pub const SLOT_SIZE: usize = ITEM_HEADER_SIZE;
    }
}

pub mod store {
    pub use crate::layers::store::*;

    #[deprecated = "use CatchUp"]
    pub type Enlistment = CatchUp;
}

#[deprecated = "use members"]
pub mod membership {
    pub use crate::members::{read_label, vet, FoundLabel, Labels, Membership};
}

#[deprecated = "use members::witness"]
pub mod witness {
    pub use crate::members::witness::*;
}

#[deprecated = "use volume::control and volume::Health"]
pub mod control {
    pub use crate::volume::control::{IOCTL, MAGIC, MAX_REQUEST};
    pub use crate::volume::Health;
}

#[deprecated = "use volume"]
pub mod mount {
    pub use crate::volume::{Purpose, Refusal};
}

#[deprecated = "use volume"]
pub mod upkeep {
    pub use crate::volume::{Daemons, Observer, PERIOD};

    pub type Janitor = crate::volume::BackgroundWorker;
}

#[deprecated = "use volume"]
pub mod data {
    pub use crate::catalog::tables::ChunkQueue as Mend;
    pub use crate::file::{Editor, Extents, File, Heat, Recopied as Mended, Scrubbed};
    pub use crate::volume::{Exposure, Extent, Seek, Shift, Sink, Source};

    pub fn discard_chunks(
        store: &crate::store::Store,
        body: super::BodyId,
        layout: &crate::layout::Layout,
        batch: &mut crate::store::Batch,
    ) -> super::Result<bool> {
        crate::catalog::discard_chunks(store, body, layout, batch)
    }
}

/// Gives a type some deprecated methods, each of which is one expression.
macro_rules! methods {
    ($type:ty { $(
        $note:literal fn $name:ident $(<$life:lifetime>)? ($($parameters:tt)*) $(-> $result:ty)? = $body:expr;
    )* }) => {
        impl $type {$(
            #[deprecated = $note]
            pub fn $name $(<$life>)? ($($parameters)*) $(-> $result)? {
                $body
            }
        )*}
    };
}

methods!(MemberTable {
    "use slot_ids" fn seated(&self) -> crate::set::BranchSet = self.slot_ids();
    "use slot" fn seat(&self, id: crate::set::BranchId) -> Option<&Slot> = self.slot(id);
    "use slot_mut" fn seat_mut(&mut self, id: crate::set::BranchId) -> Option<&mut Slot> =
        self.slot_mut(id);
});

methods!(Attachment {
    "use preallocate" fn set_aside(&self, which: BranchFile, start: u64, most: u64) -> Result =
        self.preallocate(which, start, most);
});

methods!(Membership {
    "use find_witness" fn summon_witness(
        &self, finder: &crate::sys::Arc<dyn crate::lower::Finder>, is_overruled: bool
    ) -> Result = self.find_witness(finder, is_overruled);
});

methods!(Store {
    "use limit_memory" fn make_room(&self) -> Result = self.limit_memory();
    "use begin_catch_up" fn enlist(&self, branch: crate::set::BranchId) -> Result<CatchUp> =
        self.begin_catch_up(branch);
    "use continue_catch_up" fn continue_enlistment(&self, catch_up: &mut CatchUp) -> Result<bool> =
        self.continue_catch_up(catch_up);
});

methods!(Volume {
    "use sync_without_report" fn catch_up_on_upkeep(&self) -> Result = self.sync_without_report();
});

methods!(File {
    "use Handle::edit" fn edit<'a>(&'a self, volume: &'a Volume) -> Editor<'a> =
        volume.files.with(self).edit();
    "use Handle::edit" fn try_edit<'a>(&'a self, volume: &'a Volume) -> Option<Editor<'a>> =
        volume.files.with(self).try_edit();
    "use Handle::read" fn read(&self, volume: &Volume, blocks: Range<u64>, sink: Sink<'_>) -> Result =
        volume.files.with(self).read(blocks, sink);
    "use Handle::write" fn write(&self, volume: &Volume, source: &dyn Source, size: u64) -> Result =
        volume.files.with(self).write(source, size);
    "use Handle::seek" fn seek(&self, volume: &Volume, from: u64, what: Seek) -> Result<Option<u64>> =
        volume.files.with(self).seek(from, what);
    "use Handle::extent" fn extent(&self, volume: &Volume, blocks: Range<u64>) -> Result<Option<Extent>> =
        volume.files.with(self).extent(blocks);
    "use Handle::extent" fn is_allocated(&self, volume: &Volume, blocks: Range<u64>) -> Result<bool> =
        volume.files.with(self).is_allocated(blocks);
    "use Handle::exposure" fn exposure(&self, volume: &Volume) -> Result<Exposure> =
        volume.files.with(self).exposure();
});

methods!(Editor<'_> {
    "use Handle::sync" fn settle(&mut self) -> Result = self.flush_and_publish();
    "use Handle::sync" fn settle_quietly(&mut self) -> Result = self.publish_quietly();
    "use Handle::sync" fn settle_whole(&mut self) -> Result = self.publish_whole();
    "use Handle::sync" fn is_settled(&self) -> bool = self.is_published();
    "use Handle::sync" fn has_unsettled_bytes(&self) -> bool = self.has_unpublished_bytes();
    "use Handle::sync" fn has_unsettled_before(&self, moment: Tick) -> bool =
        self.has_unpublished_before(moment);
    "use Volume::sync" fn tidy(&mut self) -> Result = self.clean_up();
    "use Volume::sync" fn mend(
        &mut self, body: BodyId, chunk: u64, what: data::Mend, bands: usize
    ) -> Result<Recopied> = match what {
        data::Mend::Staged => self.recopy(body, chunk, Recopy::Destage, bands),
        data::Mend::Missed => self.recopy(body, chunk, Recopy::Resync, bands),
    };
    "use Volume::sync" fn has_none_to_mend(
        &self, chunk: u64, branch: crate::set::BranchId, what: data::Mend
    ) -> Result<bool> = self.has_none_in(what, chunk, branch);
});

impl Space {
    #[deprecated = "use Figures::of_statfs"]
    pub fn of_statfs(bytes: [u64; 3], files: [u64; 2]) -> Self {
        Figures::of_statfs(bytes, files).space
    }
}

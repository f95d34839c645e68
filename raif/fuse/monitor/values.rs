// SPDX-License-Identifier: GPL-2.0

//! A volume's values as plain files, laid out as in sysfs. A thread keeps them up to date.

use super::{uevent, Home};
use parking_lot::Mutex;
use raif_core::error::Result;
use raif_core::frontend::{BranchValues, Directory, VolumeValues};
use raif_core::sys::{Signal, Thread};
use std::collections::BTreeMap;
use std::ffi::CStr;
use std::fmt::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};

const REFRESH_NANOS: u64 = 1_000_000_000;

struct Shared {
    home: Home,
    volume: VolumeValues,
    branches: Mutex<BTreeMap<String, Weak<BranchValues>>>,
    /// What each file says.
    written: Mutex<BTreeMap<String, String>>,
    /// Alerts that are still to be sent. The core raises them under locks that the values need.
    alerts: Mutex<Vec<[Vec<u8>; 2]>>,
    wake: Signal,
    is_stopped: AtomicBool,
}

pub(crate) struct Values {
    shared: Arc<Shared>,
    _thread: Thread,
}

fn read_all<'a>(
    directory: &'a str,
    names: &'static [&'static CStr],
    show: impl Fn(usize, &mut dyn Write) -> fmt::Result + 'a,
) -> impl Iterator<Item = (String, String)> + 'a {
    names.iter().enumerate().filter_map(move |(index, name)| {
        let mut value = String::new();
        show(index, &mut value).ok()?;
        Some((format!("{directory}{}", name.to_str().ok()?), value))
    })
}

impl Shared {
    fn refresh(&self) {
        let mut values = BTreeMap::from_iter(read_all("", VolumeValues::NAMES, |it, out| {
            self.volume.show(it, out)
        }));
        let mut branches = self.branches.lock().clone();
        branches.retain(|name, branch| {
            let (Some(branch), directory) = (branch.upgrade(), format!("{name}/")) else {
                return false;
            };
            values
                .extend(read_all(&directory, BranchValues::NAMES, |it, out| branch.show(it, out)));
            true
        });
        let mut written = self.written.lock();
        if !written.keys().eq(values.keys()) {
            self.home
                .remove_directories(|it| it.starts_with("branch") && !branches.contains_key(it));
        }
        let changed = values.iter().filter(|&(name, value)| written.get(name) != Some(value));
        changed.for_each(|(name, value)| self.home.write(name, value));
        *written = values;
    }

    fn run(&self) {
        loop {
            let is_last = self.is_stopped.load(SeqCst);
            // Whoever hears of an alert finds the values that go with it.
            let alerts = std::mem::take(&mut *self.alerts.lock());
            self.refresh();
            alerts
                .iter()
                .for_each(|[health, event]| uevent::send(&self.home.volume, [health, event]));
            if is_last {
                return;
            }
            self.wake.wait(REFRESH_NANOS);
        }
    }
}

impl Values {
    pub(crate) fn show(home: &Home, volume: VolumeValues) -> Result<Self> {
        let shared = Arc::new(Shared {
            home: home.clone(),
            volume,
            branches: Mutex::default(),
            written: Mutex::default(),
            alerts: Mutex::default(),
            wake: Signal::new()?,
            is_stopped: false.into(),
        });
        shared.refresh();
        let own = shared.clone();
        Ok(Self { shared, _thread: Thread::start("raif-values", move || own.run())? })
    }
}

impl Directory for Values {
    type OfBranch = Arc<BranchValues>;

    fn add_branch(&self, name: &[u8], values: BranchValues) -> Result<Self::OfBranch> {
        let (name, values) = (String::from_utf8_lossy(name).into(), Arc::new(values));
        self.shared.branches.lock().insert(name, Arc::downgrade(&values));
        self.shared.wake.raise();
        Ok(values)
    }

    fn announce(&self, variables: [&[u8]; 2]) -> Result {
        self.shared.alerts.lock().push(variables.map(Into::into));
        self.shared.wake.raise();
        Ok(())
    }
}

impl Drop for Values {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, SeqCst);
        self.shared.wake.raise();
    }
}

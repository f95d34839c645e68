// SPDX-License-Identifier: GPL-2.0

//! What the module tells monitors through the kernel, from a server: its log, its uevents, and the
//! files of sysfs.

mod home;
mod log;
mod uevent;
mod values;

pub use home::{
    remove_home_if_dead, remove_homes_of_the_dead, take_turn, wait_for_closing_servers,
};
pub use log::log;

pub(crate) use home::Home;
pub(crate) use values::Values;

use raif_core::sys::Severity;

/// Tells all monitors that the server of this volume has ended without unmounting it.
pub fn report_death(volume: &str, how: &str) {
    const HEALTH: &str = "unreachable";
    let cure = "what was synced is safe; unmount the volume and mount it again";
    log(Severity::Error, format_args!("the server of volume {volume} has died ({how}); {cure}"));
    // Unless a new server has taken over.
    if let Some(home) = Home::claim(volume) {
        home.write("health", HEALTH);
        uevent::send(
            volume,
            [format!("RAIF_HEALTH={HEALTH}").as_bytes(), b"RAIF_EVENT=server-died"],
        );
    }
}

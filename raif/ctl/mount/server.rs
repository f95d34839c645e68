// SPDX-License-Identifier: GPL-2.0

//! The process that serves a volume.

use super::{obstacles, show_warnings, wait_for_closing_servers, Wish};
use crate::host::{unlock_all, witness_directory, Mounter};
use crate::kernel::Refused;
use crate::mounts::Mounts;
use crate::output::print_aside;
use anyhow::{Context, Result};
use raif_core::frontend::Lowers;
use raif_core::lower::Shutdown;
use raif_core::sys::{self, Severity};
use raif_fuse::{monitor, Mounted, Request, Verdict};
use rustix::fs::Mode;
use rustix::mount::UnmountFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;

/// Until the volume is mounted, whoever asked for that is told the refusal and the warnings.
static LOGS_TO_TERMINAL: AtomicBool = AtomicBool::new(false);

fn log(severity: Severity, line: std::fmt::Arguments<'_>) {
    monitor::log(severity, line);
    if LOGS_TO_TERMINAL.load(Relaxed) {
        print_aside(&format!("raifctl: {line}\n"));
    }
}

/// The kernel may need the server in order to free memory. Only root may tell it so.
#[allow(unsafe_code)]
fn become_indispensable() {
    const PR_SET_IO_FLUSHER: libc::c_int = 57;
    let [on, unused]: [libc::c_ulong; 2] = [1, 0];
    // SAFETY: The call takes only numbers.
    unsafe { libc::prctl(PR_SET_IO_FLUSHER, on, unused, unused, unused) };
    let _ = std::fs::write("/proc/self/oom_score_adj", "-1000");
}

pub struct Server {
    mounted: Arc<Mounted>,
    signals: Signals,
}

fn attempt(wish: &Wish) -> (Option<Mounted>, Verdict) {
    let shutdown = Arc::new(Shutdown::default());
    let mounter = Arc::new(Mounter::new(shutdown.clone(), witness_directory()));
    let Wish { raiftab, directory, options, fallback, .. } = wish;
    let request = Request {
        raiftab,
        mount_point: directory,
        options,
        fallback: fallback.as_deref(),
        on_closed: unlock_all,
    };
    // Closing the volume waits for all that holds its branches.
    let finder = Arc::downgrade(&mounter);
    let (mounted, verdict) = raif_fuse::mount(&request, Lowers { finder: mounter, shutdown });
    if let Some((mounted, mounter)) = mounted.as_ref().zip(finder.upgrade()) {
        mounter.set_own_device(mounted.device);
    }
    (mounted, verdict)
}

impl Server {
    pub fn start(wish: &Wish) -> Result<(Option<Self>, Verdict)> {
        sys::set_logger(log);
        sys::use_threads();
        become_indispensable();
        rustix::process::umask(Mode::WGRP | Mode::WOTH);
        std::env::set_current_dir("/")?;
        // A write past the caller's limit then only fails.
        signal_hook::flag::register(SIGXFSZ, Arc::default())?;
        if let refusal @ Some(_) =
            obstacles::foreign_files(&wish.raiftab, wish.options.is_read_only())
        {
            return Ok((None, Verdict { refusal, ..Verdict::default() }));
        }
        let hidden = obstacles::hidden(wish);
        let (mounted, mut verdict) = match attempt(wish) {
            (None, verdict) if verdict.is_busy && wait_for_closing_servers() => attempt(wish),
            outcome => outcome,
        };
        if mounted.is_some() {
            super::unmount::have_helper_called(wish);
            verdict.warnings.extend(hidden);
        } else if verdict.is_busy {
            verdict.refusal = obstacles::other_server(&wish.raiftab).or(verdict.refusal);
        }
        let signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
        Ok((mounted.map(|mounted| Self { mounted: Arc::new(mounted), signals }), verdict))
    }

    pub fn volume(&self) -> &str {
        &self.mounted.volume
    }

    /// Returns when the volume is closed. A signal to end takes it out of the tree, and it is served
    /// for as long as programs still have it open.
    pub fn serve(self) -> Result<()> {
        let (mounted, mut signals) = (self.mounted.clone(), self.signals);
        std::thread::Builder::new().name("raif-signals".into()).spawn(move || {
            for _ in signals.forever() {
                mounted.write_out();
                let (mounts, device) = (Mounts::read(), crate::site::numbers(mounted.device));
                for mount in mounts.of_device(&device).filter(|it| mounts.is_on_top(it)) {
                    if let Err(error) =
                        super::unmount::detach(&mount.mount_point, UnmountFlags::DETACH)
                    {
                        log(Severity::Error, format_args!("{error}"));
                    }
                }
            }
        })?;
        self.mounted.wait().context("the connection to the kernel has failed")
    }
}

pub fn serve_in_foreground(wish: &Wish) -> Result<()> {
    let (server, Verdict { refusal, warnings, .. }) = Server::start(wish)?;
    show_warnings(&warnings);
    LOGS_TO_TERMINAL.store(true, Relaxed);
    server.ok_or_else(|| Refused(refusal.unwrap_or_default()))?.serve()
}

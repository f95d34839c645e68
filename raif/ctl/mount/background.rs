// SPDX-License-Identifier: GPL-2.0

//! A server in the background, below a watcher that raises the alarm if it dies.
//!
//! The server prints one line of [`News`] once it has mounted or failed, and the watcher passes that
//! on. Both stay in the caller's process group until then, which is all that an automount lets in.

use super::server::Server;
use super::{show_warnings, Wish};
use crate::kernel::Refused;
use crate::output::print;
use crate::Exit;
use anyhow::{bail, Context, Result};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

#[derive(Clone, Copy, ValueEnum)]
pub enum Role {
    Watcher,
    Server,
}

#[derive(Default, Deserialize, Serialize)]
struct News {
    /// The id of the volume that is mounted now.
    volume: Option<String>,
    refusal: Option<String>,
    warnings: Vec<String>,
}

impl News {
    fn print(&self) -> Result<()> {
        print(&(serde_json::to_string(self)? + "\n"))
    }
}

fn spawn(role: Role, wish: &Wish) -> Result<(Child, News)> {
    let mut command = Command::new(std::env::current_exe()?);
    let role = role.to_possible_value().context("a role has no name")?;
    command.args(["mount", "--role", role.get_name()]);
    command.args(wish.fallback.iter().flat_map(|cause| ["--fallback", cause]));
    let mut options = std::ffi::OsString::from("--options=");
    options.push(&wish.list);
    command.arg(options).args([&wish.raiftab, &wish.directory]).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let (mut child, mut line) =
        (command.spawn().context("cannot start the server")?, String::new());
    child.stdout.take().map(|news| BufReader::new(news).read_line(&mut line)).transpose()?;
    Ok((child, serde_json::from_str(&line).unwrap_or_default()))
}

/// Whoever waits for the end of a pipe or a lock that raifctl was given must not wait for the server.
#[allow(unsafe_code)]
fn keep_descriptors_from_children() {
    let open = Path::new("/proc/self/fd").read_dir().into_iter().flatten().flatten();
    for number in open.filter_map(|it| it.file_name().to_str()?.parse().ok()).filter(|&it| it > 2) {
        // SAFETY: The call takes only numbers, and closes nothing in this process.
        unsafe { libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) };
    }
}

/// Returns once the volume is mounted.
pub fn start(wish: &Wish) -> Result<()> {
    keep_descriptors_from_children();
    let (mut watcher, News { volume, refusal, warnings }) = spawn(Role::Watcher, wish)?;
    show_warnings(&warnings);
    if volume.is_none() {
        watcher.wait()?;
        let silence = "the server has ended without a word; the log may say why";
        bail!(Refused(refusal.unwrap_or(silence.into())));
    }
    Ok(())
}

/// systemd ends a login's or a service's processes with it. A mount unit's last as long as the mount.
fn leave_control_group(server: u32) {
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let is_in_mount_unit = groups.lines().any(|group| group.ends_with(".mount"));
    if is_in_mount_unit
        || !rustix::process::geteuid().is_root()
        || !Path::new("/run/systemd/system").exists()
    {
        return;
    }
    let call = format!(
        "call org.freedesktop.systemd1 /org/freedesktop/systemd1 org.freedesktop.systemd1.Manager \
         StartTransientUnit ssa(sv)a(sa(sv)) raif-{server}.scope fail 3 PIDs au 2 {server} {} \
         DefaultDependencies b false IgnoreOnIsolate b true 0",
        std::process::id()
    );
    // If that fails, the volume is still unmounted cleanly, only sooner.
    let _ = Command::new("busctl").args(call.split(' ')).stdout(Stdio::null()).status();
}

fn watch(wish: &Wish) -> Result<Exit> {
    let (mut server, news) = spawn(Role::Server, wish)?;
    if news.volume.is_some() {
        rustix::process::setsid()?;
        // It ends with the server.
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, Default::default())?;
        }
        leave_control_group(server.id());
    }
    news.print()?;
    let ending = server.wait()?;
    if let Some(volume) = news.volume.filter(|_| !ending.success()) {
        raif_fuse::monitor::report_death(&volume, &ending.to_string());
    }
    Ok(Exit::Success)
}

fn serve(wish: &Wish) -> Result<Exit> {
    let (server, verdict) = Server::start(wish)?;
    // Nothing may fail between mounting and serving.
    let _ = rustix::process::setsid();
    let volume = server.as_ref().map(|server| server.volume().into());
    let _ = News { volume, refusal: verdict.refusal, warnings: verdict.warnings }.print();
    server.map_or(Ok(Exit::Faulty), |server| server.serve().map(|()| Exit::Success))
}

pub fn play(role: Role, wish: &Wish) -> Result<Exit> {
    match role {
        Role::Watcher => watch(wish),
        Role::Server => serve(wish),
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The way that a write and a degraded read take through the layers, from the stacks at the disks.

use super::simulated::machine::Shared;
use super::simulated::meter::TRANSFERS;
use super::stack::{self, id, Pattern, FILE};
use crate::branch::Fault;
use crate::format::record::NodeId;
use crate::layout::BLOCK_BYTES;
use crate::sys::wall_time;
use std::path::Path;

/// For each transfer of `work`, the layers on its stack from the top down, with `|` where a
/// branch's worker takes over.
fn routes(work: impl FnOnce()) -> Vec<String> {
    TRANSFERS.set(Some(Vec::new()));
    work();
    let is_layer = |name: &str| {
        !matches!(name, "" | "base" | "tests")
            && Path::new(env!("CARGO_MANIFEST_DIR")).join(name).is_dir()
    };
    let route = |stack: String| {
        let files = stack.lines().rev().filter_map(|line| line.trim().strip_prefix("at "));
        let own = files.filter(|file| !file.starts_with("/rustc/") && !file.contains("/library/"));
        let mut layers: Vec<_> = own
            .map(|file| file.rsplit("raif/core/").next().unwrap().trim_start_matches("./"))
            .map(|file| if file.contains("host/threads.rs") { "|/" } else { file })
            .filter_map(|file| file.split_once('/').map(|(layer, _)| layer))
            .filter(|layer| *layer == "|" || is_layer(layer))
            .collect();
        layers.dedup();
        layers.join(" ")
    };
    TRANSFERS.take().unwrap().iter().map(|stack| route(stack.to_string())).collect()
}

#[test]
fn a_write_and_a_degraded_read_go_down_through_the_layers_once() {
    // The worker runs the stripe's request, which does its I/O through the branch.
    const ROUTE: &str = "volume file stripe branch | branch stripe branch";
    const BLOCKS: u64 = 128;
    let volume = stack::volume(&Shared::new(3), true);
    let file =
        volume.node(NodeId::ROOT).unwrap().create(Some(b"file"), &FILE, wall_time()).unwrap();
    let write = || file.write(&Pattern(0..BLOCKS, 0), BLOCKS * BLOCK_BYTES).unwrap();
    assert_eq!(routes(write), [ROUTE; 3], "one write for each member");

    file.sync().unwrap();
    volume.branches.set_aside(id(1), Fault::Hung);
    let mut good = 0;
    let mut check =
        |block, bytes: Option<&[u8]>| good += u64::from(bytes == Some(&[block as u8; 4096]));
    let read = routes(|| file.read(0..BLOCKS, &mut check).unwrap());
    assert_eq!((read, good), (vec![ROUTE.to_owned(); 2], BLOCKS), "one read for each that is left");
}

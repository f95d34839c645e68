// SPDX-License-Identifier: GPL-2.0

//! What a volume tells its owner, through the requests that raifctl sends.

mod damage_met;
mod events;
mod protection;
mod replace;
mod scrubs;

use crate::client;
use crate::rig::Rig;
use raif_core::volume::Volume;
use serde_json::Value;
use std::sync::Arc;

/// Sends `words` through the node at `path`.
pub fn ask_about(volume: &Arc<Volume>, path: &str, words: &str) -> Value {
    let (node, request) =
        (client::open(volume, path.as_bytes()).unwrap(), words.replace(' ', "\0"));
    serde_json::from_slice(&volume.control(request.as_bytes(), &node, true).unwrap()).unwrap()
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

impl Rig {
    fn ask(&self, words: &str) -> Value {
        let reply = ask_about(&self.volume, "", words);
        assert_eq!(reply.get("refusal"), None);
        reply
    }

    pub fn status(&self) -> Value {
        self.ask("status")
    }

    /// The paths of one of the module's selections, in order.
    fn paths(&self, selection: &str) -> Vec<String> {
        let (mut paths, mut next) = (Vec::new(), Some(0));
        while let Some(from) = next {
            let page = self.ask(&format!("files {from} {selection}"));
            let files = page["files"].as_array().unwrap();
            paths.extend(files.iter().map(|file| file["path"].as_str().unwrap().to_owned()));
            next = page["next"].as_u64();
        }
        paths.sort();
        paths
    }

    /// All events, in order.
    fn events(&self) -> Vec<Value> {
        let (mut events, mut next) = (Vec::new(), Some(0));
        while let Some(page) = next {
            let page = self.ask(&format!("events {page} 0"));
            events.extend(page["events"].as_array().unwrap().iter().cloned());
            next = page["next"].as_u64();
        }
        events.sort_by_key(|event| number(&event["number"]));
        assert!(events.windows(2).all(|pair| pair[0]["number"] != pair[1]["number"]));
        events
    }

    fn events_of(&self, kind: &str) -> Vec<Value> {
        self.events().into_iter().filter(|event| event["kind"] == kind).collect()
    }

    /// Gives one block of a file's piece other bytes, behind the volume's back.
    fn rot(&self, bay: usize, file: &crate::fixture::Known, block: u64) {
        let inode = self.inode(bay, file.piece());
        let disk = &mut self.machine.lock().bays[bay].disk;
        disk.write(inode, block * crate::disk::BLOCK, b"rot").unwrap();
        disk.sync(inode);
    }
}

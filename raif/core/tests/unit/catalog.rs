// SPDX-License-Identifier: GPL-2.0

use super::simulated::machine::Shared;
use super::stack::{self, id, layout, set, LEVEL_5};
use crate::catalog::tables::{
    Contents, DeferredOps, Entries, Frees, Garbage, Links, Nodes, Orphans,
};
use crate::catalog::{Catalog, ChunkQueue, List, QueuePlace, Table, Transaction};
use crate::error::{Error, Result};
use crate::format::chunk::{Cell, Place};
use crate::format::items::{DeferredOp, StoredEntry};
use crate::format::paths::Half;
use crate::format::record::{mode, Attributes, Body, BodyId, Content, NodeId};
use crate::layout::Layout;
use crate::level::Level;
use crate::members::Members;
use crate::sys::{self, Arc};

const FILE: NodeId = NodeId(7);
const SHADOW: NodeId = NodeId(8);

fn new_catalog() -> (Arc<Members>, Arc<Catalog>) {
    let members = stack::members(&Shared::new(4), LEVEL_5);
    let catalog = stack::catalog(&members);
    (members, catalog)
}

fn keys<T: Table>(catalog: &Catalog, table: T) -> Vec<T::Key> {
    catalog.keys(table.all(), usize::MAX).unwrap().to_vec()
}

fn content(body: Body) -> Content {
    Content { body: Some(body), ..Content::default() }
}

fn add_body(
    it: &mut Transaction<'_>,
    file: NodeId,
    old: Option<&Body>,
    layout: Layout,
) -> Result<Body> {
    let body = Body { id: it.new_body_id()?, layout, checksums: true, placeholder: false, rule: 0 };
    it.set_content(file, old, &content(body)).map(|()| body)
}

fn give_body(catalog: &Catalog, file: NodeId, old: Option<&Body>, layout: Layout) -> Body {
    let mut transaction = catalog.begin();
    let body = add_body(&mut transaction, file, old, layout).unwrap();
    transaction.apply().unwrap();
    body
}

fn frees(catalog: &Catalog) -> Vec<(u8, BodyId)> {
    let body = |key| catalog.get(Frees, key).unwrap().unwrap();
    keys(catalog, Frees).into_iter().map(|key| (key.branch.number(), body(key))).collect()
}

#[test]
fn links_and_orphans_follow_from_entries_and_attributes() {
    let (_, catalog) = new_catalog();
    let named = Attributes { mode: mode::FILE, links: 1, ..Attributes::default() };
    let (nameless, place) = (Attributes { links: 0, ..named }, (NodeId::ROOT, 1 << 40));
    let added = catalog.change(|it| {
        it.set_attributes(FILE, None, &named)?;
        it.add_content(FILE)?;
        it.add_entry(place, &StoredEntry { id: FILE, kind: mode::FILE, name: b"a" })
    });
    assert_eq!((added, catalog.path_of(FILE).unwrap().as_deref()), (Ok(()), Some(&b"a"[..])));
    assert_eq!(
        (keys(&catalog, Nodes), keys(&catalog, Contents)),
        (vec![NodeId::ROOT, FILE], vec![FILE])
    );
    assert_eq!(keys(&catalog, Orphans), []);

    catalog.change(|it| it.remove_entry(place, FILE)).unwrap();
    catalog.change(|it| it.set_attributes(FILE, Some(&named), &nameless)).unwrap();
    assert_eq!((keys(&catalog, Entries), keys(&catalog, Links)), (vec![], vec![]));
    assert_eq!(keys(&catalog, Orphans), [FILE]);

    catalog.change(|it| it.put(List::Lost, FILE, &())).unwrap();
    assert!(catalog.has_any(List::Lost) && !catalog.has_any(List::Suspect));
    catalog.change(|it| it.remove_node(FILE, &nameless)).unwrap();
    assert_eq!((keys(&catalog, Orphans), keys(&catalog, List::Lost)), (vec![], vec![]));
}

#[test]
fn the_census_the_garbage_and_the_frees_follow_from_the_bodies() {
    let (members, catalog) = new_catalog();
    let (mirror, stripe) = (layout(Level::Mirror, &[0, 1]), layout(Level::Stripe, &[1, 2]));
    let first = give_body(&catalog, FILE, None, mirror);
    let second = give_body(&catalog, SHADOW, None, stripe);
    assert_eq!((second.id.0, catalog.next_body().0), (first.id.0 + 1, first.id.0 + 2));
    assert_eq!((catalog.count_files(|_| true), catalog.occupancy().tolerance), (2, 1));

    let moved = catalog.change(|it| {
        it.remove_content(SHADOW, Some(&second), set(&[]))?;
        it.set_content(FILE, Some(&first), &content(second))
    });
    assert_eq!((moved, keys(&catalog, Garbage)), (Ok(()), vec![first.id]));
    assert_eq!(frees(&catalog), [(0, first.id), (1, first.id)]);

    let spared = Body { layout: stripe.substitute(id(2), id(3)).unwrap(), ..second };
    catalog.change(|it| it.set_content(FILE, Some(&second), &content(spared))).unwrap();
    assert_eq!((keys(&catalog, Garbage), frees(&catalog)[2]), (vec![first.id], (2, second.id)));
    assert_eq!(catalog.owing.get(), set(&[0, 1, 2]));

    let reloaded = Catalog::load(catalog.store.clone(), members).unwrap();
    for catalog in [&*catalog, &reloaded] {
        assert_eq!(
            (catalog.count_files(|_| true), catalog.occupancy().branches),
            (1, set(&[1, 3]))
        );
        assert_eq!(catalog.next_body().0, first.id.0 + 2);
    }
}

#[test]
fn the_queues_and_the_lagging_branches_follow_from_the_chunks() {
    let (members, catalog) = new_catalog();
    let body = give_body(&catalog, FILE, None, layout(Level::Mirror, &[2, 3]));
    let cell = Cell::holding(&[], false);
    let misplaced = [cell.at(Place::Staged(Half::Odd, 5)), cell.at(Place::Missed)];
    catalog.change(|it| it.set_chunk((FILE, &body, 9), &[], &misplaced)).unwrap();
    let [missed, staged] = ChunkQueue::BOTH.map(|queue| keys(&catalog, queue));
    assert_eq!((missed.len(), missed[0].branch, missed[0].chunk), (1, id(3), 9));
    assert_eq!((staged.len(), staged[0].branch), (1, id(2)));
    assert_eq!(
        catalog.get(ChunkQueue::Staged, staged[0]).unwrap().unwrap().staged_in,
        [false, true]
    );
    assert_eq!(members.lagging(), set(&[3]));

    catalog.change(|it| it.set_chunk((FILE, &body, 9), &misplaced, &[cell; 2])).unwrap();
    assert_eq!(ChunkQueue::BOTH.map(|queue| keys(&catalog, queue).len()), [0, 0]);
}

#[test]
fn a_transaction_that_lacks_memory_at_any_step_changes_nothing() {
    let (members, catalog) = new_catalog();
    let old = give_body(&catalog, FILE, None, layout(Level::Mirror, &[0, 1]));
    let state = || {
        let counts = [
            keys(&catalog, Garbage).len(),
            frees(&catalog).len(),
            keys(&catalog, DeferredOps).len(),
        ];
        (catalog.get(Contents, FILE), catalog.next_body(), catalog.occupancy().branches, counts)
    };
    let before = state();
    let failures = (0..).take_while(|&allowed| {
        sys::fail_allocations(Some(allowed));
        let outcome = catalog.change(|it| {
            add_body(it, FILE, Some(&old), layout(Level::Stripe, &[2, 3]))?;
            it.defer(members.all(), &DeferredOp::Present { file: FILE, loose: 0..0 })
        });
        sys::fail_allocations(None);
        assert!(outcome.is_ok() || (outcome, state()) == (Err(Error::NoMemory), before));
        outcome.is_err()
    });
    assert!(failures.count() > 20);
    assert_eq!((state().2, state().3), (set(&[2, 3]), [1, 2, 4]));
}

#[test]
fn a_long_queue_of_frees_is_read_once_however_many_bodies_are_looked_for() {
    let (_, catalog) = new_catalog();
    let queue = |body| {
        let place = QueuePlace::new(id(1), catalog.ticket());
        catalog.change(|it| it.put(Frees, place, &BodyId(body))).map(|()| place).unwrap()
    };
    let is_listed = |body| catalog.is_yet_to_free(id(1), BodyId(body)).unwrap();
    let pages_for = |body| {
        catalog.store.shrink(usize::MAX);
        assert!(!is_listed(body));
        catalog.store.cached_pages()
    };
    let places = Vec::from_iter((0..40_000).map(|number| queue(2 * number)));
    catalog.store.checkpoint().unwrap();
    assert!(pages_for(1) > 40);
    assert!((1..200).all(|number| pages_for(2 * number + 1) <= 4));

    // It follows what comes, what goes, and what is postponed before it has been seen.
    let (late, postponed) = (queue(1), queue(3));
    let moved = catalog.change(|it| {
        it.delete(Frees, places[1])?;
        it.delete(Frees, postponed)?;
        it.put(Frees, QueuePlace { branch: id(1), ticket: 0, index: 3 }, &BodyId(3))
    });
    assert_eq!((moved, [3, 1, 2, 4].map(is_listed)), (Ok(()), [true, true, false, true]));
    catalog.change(|it| it.delete(Frees, late)).unwrap();
    assert!(!is_listed(1));
    assert_eq!(catalog.is_yet_to_free(id(2), BodyId(4)), Ok(false));
}

// SPDX-License-Identifier: GPL-2.0

//! Guessing which word a misspelt one was meant to be.

use super::MAX_LABEL;

/// The meaning of the candidate that is fewest slips away from `typed`, if that is few enough.
/// The first of equals wins.
pub(super) fn nearest<'a, T>(
    typed: &[u8],
    candidates: impl Iterator<Item = (&'a [u8], T)>,
) -> Option<T> {
    if typed.len() > MAX_LABEL {
        return None;
    }
    let allowed = match letters(typed).count() {
        0..=1 => 0,
        2..=4 => 1,
        5..=9 => 2,
        _ => 3,
    };
    let scored = candidates.map(|(word, meaning)| (slips(typed, word), meaning));
    let best = scored.filter(|(slips, _)| *slips <= allowed).min_by_key(|(slips, _)| *slips);
    best.map(|(_, meaning)| meaning)
}

/// Leaves out case and punctuation, so that `Raif_Level` is as near as can be to `raif-level`.
fn letters(word: &[u8]) -> impl Iterator<Item = u8> + '_ {
    let kept = word.iter().filter(|byte| !byte.is_ascii_punctuation());
    kept.take(MAX_LABEL).map(u8::to_ascii_lowercase)
}

/// The edit distance, in which swapping two neighbours is one slip.
fn slips(typed: &[u8], word: &[u8]) -> u8 {
    type Row = [u8; MAX_LABEL + 1];
    let cell = |row: &Row, index: usize| row.get(index).copied().unwrap_or(u8::MAX);
    let mut above: Row = core::array::from_fn(|index| index as u8);
    let mut two_above = above;
    let mut previous_typed = None;
    for typed_letter in letters(typed) {
        let mut row = [cell(&above, 0) + 1; MAX_LABEL + 1];
        let mut previous = None;
        for (index, letter) in letters(word).enumerate() {
            let replaced = cell(&above, index) + u8::from(letter != typed_letter);
            let mut best = replaced.min(cell(&above, index + 1) + 1).min(cell(&row, index) + 1);
            if previous == Some(typed_letter) && previous_typed == Some(letter) {
                best = best.min(cell(&two_above, index - 1) + 1);
            }
            if let Some(slot) = row.get_mut(index + 1) {
                *slot = best;
            }
            previous = Some(letter);
        }
        (two_above, above, previous_typed) = (above, row, Some(typed_letter));
    }
    cell(&above, letters(word).count())
}

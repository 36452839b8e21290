//! Finds the name that a user most likely meant.

/// Only this many bytes of a name are compared, so that the work fits on the stack.
const COMPARED: usize = 48;

/// The candidate that `word` is closest to, ignoring case; `None` only if there are no candidates.
///
/// ```
/// assert_eq!(tutti_bootinfo::nearest("pnaic", ["hang", "panic", "soak"]), Some("panic"));
/// ```
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = &word.as_bytes()[..word.len().min(COMPARED)];
    candidates.into_iter().min_by_key(|candidate| {
        let candidate = candidate.as_bytes();
        let edits = edit_distance(word, candidate);
        let shared = word.len().min(candidate.len());
        if shared < 3 || !word[..shared].eq_ignore_ascii_case(&candidate[..shared]) {
            return (edits, edits);
        }
        // An abbreviation is many edits from its name, but leaves little doubt. A name with more after it
        // is a weaker clue than a typo: `heap.piar` means `heap.pair`, not `heap`.
        (edits.min(if word.len() <= candidate.len() { 1 } else { 3 }), edits)
    })
}

/// Levenshtein's distance, keeping one row of the table.
fn edit_distance(word: &[u8], candidate: &[u8]) -> usize {
    let mut row: [usize; COMPARED + 1] = core::array::from_fn(|column| column);
    for letter in candidate.iter().take(COMPARED) {
        let mut diagonal = row[0];
        row[0] += 1;
        for (column, other) in word.iter().enumerate() {
            let replace = diagonal + usize::from(!letter.eq_ignore_ascii_case(other));
            diagonal = row[column + 1];
            row[column + 1] = replace.min(diagonal + 1).min(row[column] + 1);
        }
    }
    row[word.len()]
}

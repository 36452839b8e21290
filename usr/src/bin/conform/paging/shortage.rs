//! Each allocation of a call fails in turn. The call succeeds, or fails and loses no page.

use super::*;
use tutti_usr::cases::Case;
use tutti_usr::failing::{Attempt, sweep};
use tutti_usr::{attempt, check, expect};

pub const CASES: &[Case] =
    cases![of_new_views, of_other_pages, of_moving_shared_pages, of_writing_to_a_process];

/// Sweeps the call that `work` makes, and whose answer it returns.
#[track_caller]
fn sweep_call(mut work: impl FnMut(&mut Attempt) -> Answer) {
    let mut outcomes = Vec::with_capacity(256);
    sweep(|it| outcomes.push(work(it).err()));
    expect!(outcomes.pop(), Some(None));
    check!(outcomes.contains(&Some(ENOMEM)) && outcomes.iter().flatten().all(|&errno| errno == ENOMEM));
}

fn of_new_views() {
    // No table reaches there, so each attempt has to make some.
    const FAR: usize = 100 << 40;
    let (fixed, out) = (MREMAP_MAYMOVE | MREMAP_FIXED, MREMAP_MAYMOVE | MREMAP_DONTUNMAP);
    for (is_shared, old_pages, flags) in [(true, 0, fixed), (true, 2, out), (false, 2, out)] {
        let mut target = FAR;
        sweep_call(|it| {
            let region = if is_shared { shared_marked(2) } else { Region::marked(2) };
            target += GIB;
            let answer = attempt!(it, SYS_mremap, region.start, old_pages * PAGE, 2 * PAGE, flags, target);
            check!(is_marked(answer.unwrap_or(region.start), 0..2));
            expect!(rights(target, 2), if answer.is_ok() { "ww" } else { ".." });
            answer.and_then(|start| unmap(start, 2 * PAGE))
        });
    }
}

fn of_other_pages() {
    sweep_call(|it| {
        let region = shared(1024, 0);
        mark(region.start, 0..2);
        let answer = attempt!(it, SYS_remap_file_pages, region.page(600), PAGE, 0, 1, 0);
        expect!(peek(region.page(600)), if answer.is_ok() { !1 } else { 0 });
        answer
    });
}

fn of_moving_shared_pages() {
    let nodes = policy::allowed();
    sweep_call(|it| {
        let region = fill_on(shared(2, 0), nodes[0]);
        let (pages, to, mut found) = ([region.start, region.page(1)], [nodes[1]; 2], [-1; 2]);
        let answer = attempt!(it, SYS_move_pages, 0, 2, &pages, &to, &mut found, MF_MOVE_ALL);
        check!(is_marked(region.start, 0..2) && (answer.is_err() || found == to));
        answer
    });
}

fn of_writing_to_a_process() {
    let (own, source) = (std::process::id(), Region::marked(1));
    sweep_call(|it| {
        let target = small(1);
        let [from, to] = [source.start, target.start].map(|start| [start, PAGE]);
        let answer = attempt!(it, SYS_process_vm_writev, own, &from, 1, &to, 1, 0);
        expect!(is_marked(target.start, 0..1), answer.is_ok());
        answer
    });
}

//! Moving and removing pages that several processes map.

use super::*;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use tutti_usr::cases::Case;
use tutti_usr::{check, cores, expect};

pub const CASES: &[Case] = cases![
    shared_pages_move_for_all,
    forked_pages_move,
    only_root_moves_all,
    removal_reaches_all,
    no_write_is_lost,
    home_node
];

fn move_all(region: &Region, node: i32) -> Answer {
    let flags = MF_MOVE_ALL | policy::MF_STRICT;
    policy::bind_with(region.start, region.bytes, MPOL_BIND, 1 << node, flags)
}

fn shared_pages_move_for_all() {
    const PAGES: usize = 300;
    let [first, second, third] = three_nodes();
    let region = fill_on(shared(PAGES, 0), first);
    let (pages, is_whole) = (Vec::from_iter(region.pages()), || is_marked(region.start, 0..PAGES));
    let work = |_| {
        expect!(policy::move_pages(0, &pages[..2], Some(second)), Ok(vec![-EACCES; 2]));
        expect!(move_all(&region, second), Ok(0));
        expect!(runs_of(&region), [second]);
    };
    with_child(|| check!(is_whole()), work, || expect!((is_whole(), runs_of(&region)), (true, vec![second])));
    // Now nobody else has them.
    expect!(policy::move_pages(0, &pages, Some(third)), Ok(vec![third; PAGES]));
    check!(is_whole());
}

fn forked_pages_move() {
    let [first, second, _] = three_nodes();
    let region = fill_on(small(4), first);
    let work = |_| {
        expect!(move_all(&region, second), Ok(0));
        expect!((runs_of(&region), is_marked(region.start, 0..4)), (vec![second], true));
        poke(region.start, 0);
    };
    with_child(|| {}, work, || check!(is_marked(region.start, 0..4)));
}

fn only_root_moves_all() {
    in_child(|| {
        let (region, [node, ..]) = (Region::marked(1), three_nodes());
        become_nobody();
        expect!(move_all(&region, node), Err(EPERM));
        expect!(call!(SYS_move_pages, 0, 1, &region.start, &node, &mut 0i32, MF_MOVE_ALL), Err(EPERM));
    });
}

fn removal_reaches_all() {
    let region = shared_marked(3);
    let work = |_| expect!(advise(region.page(1), PAGE, MADV_REMOVE), Ok(0));
    let last = || {
        expect!(Vec::from_iter(region.pages().map(peek)), [!0, 0, !2]);
        poke(region.page(1), 5);
    };
    with_child(|| check!(is_marked(region.start, 0..3)), work, last);
    expect!(peek(region.page(1)), 5);

    let large = shared(1024, 0);
    // The object keeps its index, so that is made first.
    large.pages().step_by(512).for_each(increment);
    taking_no_memory(|| {
        mark(large.start, 0..1024);
        expect!(advise(large.start, large.bytes, MADV_REMOVE), Ok(0));
    });
}

/// Two processes count in a page, and keep faulting it in, while it goes from node to node.
fn no_write_is_lost() {
    let (region, control, nodes, all) =
        (shared(1, MAP_POPULATE), shared(1, 0), three_nodes(), cores::allowed());
    // SAFETY: the page is mapped to the end, and only used through this.
    let [stop, counted] = unsafe { &*std::ptr::with_exposed_provenance::<[AtomicU64; 2]>(control.start) };
    let count = |core: usize| {
        cores::confine(&[all[core % all.len()]]);
        while stop.load(SeqCst) == 0 {
            increment(region.start);
            if counted.fetch_add(1, SeqCst) % 64 == 0 {
                expect!(advise(region.start, PAGE, MADV_DONTNEED), Ok(0));
            }
        }
    };
    let children = [1, 2].map(|core| start_child(|| count(core)));
    cores::yield_until(|| counted.load(SeqCst) != 0);
    let mut moves = 0;
    for node in nodes.iter().cycle().take(30) {
        let mut status = -1;
        peek(region.start);
        // Linux gives up on a page that is busy.
        _ = call!(SYS_move_pages, 0, 1, &region.start, node, &mut status, MF_MOVE_ALL);
        moves += usize::from(status == *node);
    }
    stop.store(1, SeqCst);
    expect!((children.map(child_status), peek(region.start)), ([0; 2], counted.load(SeqCst)));
    check!(moves == 30 || moves > 0 && !machine::is_tutti());
}

fn home_node() {
    let (region, nodes) = (small(4), three_nodes());
    let set_home =
        |pages: usize, node: i32| call!(SYS_set_mempolicy_home_node, region.start, pages * PAGE, node, 0);
    let all = nodes.iter().map(|node| 1 << node).sum();
    expect!(
        [set_home(4, nodes[0]), set_home(4, 63), set_home(0, nodes[0])],
        [Err(ENOENT), Err(EINVAL), Ok(0)]
    );
    for mode in [MPOL_BIND, policy::PREFERRED_MANY] {
        expect!(policy::bind(region.page(1), 3 * PAGE, mode, all), Ok(0));
        for node in nodes {
            expect!([set_home(4, node), advise(region.start, region.bytes, MADV_DONTNEED)], [Ok(0); 2]);
            mark(region.start, 1..4);
            expect!(runs_of(&region), [-ENOENT, node]);
        }
    }
    expect!(policy::bind(region.start, PAGE, MPOL_INTERLEAVE, all), Ok(0));
    expect!(set_home(1, nodes[0]), Err(EOPNOTSUPP));
}

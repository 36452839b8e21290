//! Calls on mappings, their placement and frames.

use super::Subject;
use crate::kinds::{Kind::*, Pool::*, *};
use libc::*;
use tutti_abi::number::*;

const PROTECTION: Kind = OneOf(&[0, 1, 3, 3, 3, 3, 5, 7]);
const PRIVATE: i32 = MAP_PRIVATE | MAP_ANONYMOUS;
const MAPPING: Kind = Either(&[
    Flags(PRIVATE, &[MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_POPULATE, MAP_NORESERVE, MAP_STACK]),
    Flags(PRIVATE | MAP_FIXED, &[MAP_POPULATE, MAP_NONBLOCK, MAP_LOCKED, MAP_GROWSDOWN, MAP_32BIT]),
    Flags(MAP_SHARED | MAP_ANONYMOUS, &[MAP_FIXED, MAP_POPULATE, MAP_LOCKED]),
]);
const HUGE: Kind = Flags(MAP_PRIVATE | MAP_ANONYMOUS | MAP_HUGETLB, &[MAP_FIXED, MAP_POPULATE]);
const SHARED_HUGE: Kind = Flags(MAP_SHARED | MAP_ANONYMOUS | MAP_HUGETLB, &[MAP_FIXED, MAP_LOCKED]);
const ADVICE: Kind = Either(&[Below(26), OneOf(&[MADV_DONTNEED, MADV_FREE, MADV_HUGEPAGE, 22, 23])]);
const MODE_FLAGS: &[i32] = &[MPOL_F_STATIC_NODES, MPOL_F_RELATIVE_NODES];
const MODE: Kind = Either(&[Below(7), Flags(MPOL_BIND, MODE_FLAGS), Flags(MPOL_INTERLEAVE, MODE_FLAGS)]);
const NODE_BITS: Kind = OneOf(&[0, 2, 5, 5, 64, 65, 65, 128]);
const TWO_NODES: Kind = Packed(&[FEW, FEW]);
const NODES: Kind = Either(&[NULL, Struct(&[TWO_NODES; 5]), Struct(&[TWO_NODES; 5])]);
/// The call with which a test makes an allocation fail. Any other argument would end `fail-allocations=`.
const FAIL_ALLOCATION: i64 = 0x70ff;

pub const CALLS: Subject = &[
    (32, &[SYS_mmap], &[Address, Length, PROTECTION, MAPPING, OneOf(&[-1]), NULL, Gives(Mapping)]),
    (32, &[SYS_mmap], &[Address, Length, PROTECTION, MAPPING, OneOf(&[-1]), NULL, Gives(Mapping)]),
    (
        1,
        &[SYS_mmap],
        &[Address, Length, PROTECTION, Either(&[HUGE, SHARED_HUGE]), NULL, NULL, Gives(Mapping)],
    ),
    (16, &[SYS_munmap], &[Address, Length]),
    (24, &[SYS_mprotect], &[Address, Length, PROTECTION]),
    (24, &[SYS_mremap], &[Address, Length, Length, OneOf(&[0, 1, 1, 3, 3]), Address, Gives(Mapping)]),
    (6, &[SYS_mremap], &[Address, OneOf(&[0, 4096]), OneOf(&[4096]), Below(8), Address, Gives(Mapping)]),
    (32, &[SYS_madvise], &[Address, Length, ADVICE]),
    (16, &[SYS_mlock, SYS_mlock2, SYS_munlock], &[Address, Length, Below(2)]),
    (1, &[SYS_mlockall, SYS_munlockall], &[OneOf(&[0, 1, 2, 3, 4, 5, 6, 7])]),
    (
        3,
        &[SYS_process_madvise],
        &[Made(ProcessFile), Array(&[Address, Length]), Size, OneOf(&[3, 20, 21, 25]), NULL],
    ),
    (1, &[SYS_process_mrelease], &[Made(ProcessFile), NULL]),
    (3, &[SYS_remap_file_pages], &[Address, Length, NULL, FEW, NULL]),
    (3, &[SYS_set_mempolicy_home_node], &[Address, Length, FEW, NULL]),
    (4, &[SYS_mincore], &[Address, Length, Pointer]),
    (4, &[SYS_msync], &[Address, Length, Below(7)]),
    (2, &[SYS_brk], &[Address]),
    (16, &[SYS_move_pages], &[Id, Between(1, 9), Struct(&[Address; 9]), NODES, Pointer, OneOf(&[0, 2, 4])]),
    (1, &[SYS_migrate_pages], &[Id, NODE_BITS, MASK, MASK]),
    (20, &[SYS_mbind], &[Address, Length, MODE, MASK, NODE_BITS, Below(8)]),
    (8, &[SYS_set_mempolicy], &[MODE, MASK, NODE_BITS]),
    (8, &[SYS_get_mempolicy], &[OPTIONAL, OPTIONAL, NODE_BITS, Either(&[Address, NULL]), Below(5)]),
    (8, &[FRAME_ALLOCATE as i64], &[OneOf(&[4096]), FEW, Gives(Frame)]),
    (1, &[FRAME_ALLOCATE as i64], &[OneOf(&[1 << 21, 1 << 30]), Below(5), Gives(Frame)]),
    (6, &[FRAME_RELEASE as i64], &[Made(Frame)]),
    (12, &[FRAME_MAP as i64], &[Made(Frame), Either(&[Address, NULL]), PROTECTION, Gives(Mapping)]),
    (6, &[RESOLVE as i64], &[Address, Pointer]),
    (2, &[TOPOLOGY as i64, DIGESTS as i64], &[Pointer, Below(70)]),
    (1, &[COUNTERS as i64], &[OneOf(&[0, 1, 2, 2, 2, 2, 2, 3]), Below(9), Pointer, Below(100)]),
    (1, &[FAIL_ALLOCATION], &[Exactly(-1)]),
];
